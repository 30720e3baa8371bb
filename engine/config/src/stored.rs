//! The handovers in a data directory.
//!
//! They lie in pages, so that a change reads and writes one page however many came before:
//! `handovers.toml` has those that ended epochs 0 to 31, `handovers-32.toml` the next, and so on.
//! Earlier releases kept all in the first, and a start spreads them out. Pages are written from the
//! last to the first, so a crash leaves the old chain or the new one.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use alea_wire::membership::Handover;

use crate::chain::{self, Check};
use crate::document::Document;
use crate::files::NewFile;
use crate::{Cluster, ConfigError, read_text};

const PAGE: usize = 32;

fn page_path(data: &Path, page: usize) -> PathBuf {
    data.join(match page {
        0 => "handovers.toml".into(),
        _ => format!("handovers-{}.toml", page * PAGE),
    })
}

/// The stored handovers after the first `known`.
fn read(data: &Path, known: usize) -> Result<(Vec<Arc<Handover>>, Check), ConfigError> {
    let (mut run, mut check) = (Vec::new(), Check::First);
    loop {
        let next = known + run.len();
        let paths = [next / PAGE, 0].map(|page| page_path(data, page));
        let Some(path) = paths.into_iter().find(|path| path.exists()) else {
            return Ok((run, check));
        };
        let keys = ["version", "handovers_hash", "handovers"];
        let (mut page, needed) =
            chain::read(&Document::load_rules(&path, "a handovers.toml", &keys)?.0)?;
        page.retain(|it| it.epoch_config.epoch.0 as usize > next);
        if page.is_empty() {
            return Ok((run, check));
        }
        run.append(&mut page);
        check = check.max(needed);
    }
}

impl Cluster {
    /// Follows the handovers in anybody's data directory, and checks every signature.
    pub fn follow_stored(&mut self, data: &Path) -> Result<(), ConfigError> {
        self.follow_pages(data, Check::All)
    }

    /// Like [`Cluster::follow_stored`], but checks only what `least` and the pages ask for.
    pub(crate) fn follow_pages(&mut self, data: &Path, least: Check) -> Result<(), ConfigError> {
        let (run, check) = read(data, self.handovers.len())?;
        self.extend(&run, check.max(least)).map_err(|cause| {
            let remedy = "Use the data directory and the cluster.toml that belong together.";
            ConfigError::in_file(data, format!("{cause}\n{remedy}"))
        })
    }

    /// Stores its handovers durably in `data`, which has those before `epoch` already.
    pub fn store_handovers(&self, data: &Path, epoch: u32) -> Result<(), ConfigError> {
        let pages = self.handovers.chunks(PAGE).enumerate();
        for (page, run) in pages.skip(epoch as usize / PAGE).rev() {
            let path = page_path(data, page);
            let hash = chain::hash_line(run);
            let tables = chain::tables(run);
            let text =
                format!("# Public. Only the replica writes this.\nversion = 2\n{hash}{tables}");
            if !read_text(&path).is_ok_and(|old| *old == text) {
                NewFile::public(path, text).replace()?;
            }
        }
        Ok(())
    }
}
