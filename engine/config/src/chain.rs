//! A run of handovers: checking it, and its form in files.
//!
//! A signature takes a millisecond to check, and there may be thousands. So a file that we write
//! also has the hash of its handovers, which says that they were checked. If that still fits, only
//! the first signature is checked again, to show that they are this cluster's. Whoever could forge
//! the hash could as well replace the keys in `cluster.toml`.

use std::num::NonZero;
use std::sync::Arc;

use alea_crypto::Domain;
use alea_wire::ClusterId;
use alea_wire::membership::{Epoch, Handover, PointKey};

use crate::ConfigError;
use crate::document::Document;

/// How many signatures are checked side by side. A false run costs no more than this many in vain.
const GROUP: usize = 64;

/// Which signatures of a run are checked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Check {
    First,
    All,
}

/// Checks that `run` leads on from `epoch`, whose group key is `key`.
pub(crate) fn check(
    cluster: ClusterId,
    (epoch, key): (Epoch, &PointKey),
    run: &[Arc<Handover>],
    check: Check,
) -> Result<(), String> {
    let is_false = |&index: &usize| {
        let (handover, epoch) = (&run[index], Epoch(epoch.0 + index as u32));
        let key = (index.checked_sub(1)).map_or(key, |before| &run[before].epoch_config.group_key);
        let is_signed = || {
            let checkpoint = &handover.checkpoint;
            let message = (checkpoint.statement.subject()).message(epoch.signing_id(cluster));
            alea_crypto::verify(key, Domain::Checkpoint, &message, &checkpoint.signature.0)
        };
        !(handover.ends(epoch) && ((check == Check::First && index > 0) || is_signed()))
    };
    let indexes = Vec::from_iter(0..run.len());
    let first_false = match check {
        Check::All if run.len() > 1 => (indexes.chunks(GROUP)).find_map(|it| find(it, is_false)),
        _ => indexes.into_iter().find(is_false),
    };
    first_false.map_or(Ok(()), |index| {
        let epoch = epoch.0 as usize + index;
        Err(format!(
            "the key of epoch {epoch} did not sign that handover"
        ))
    })
}

/// The first of `indexes` that `is_sought`, looked for on all CPUs.
fn find(indexes: &[usize], is_sought: impl Fn(&usize) -> bool + Sync) -> Option<usize> {
    let threads = std::thread::available_parallelism().map_or(1, NonZero::get);
    std::thread::scope(|scope| {
        let parts = indexes.chunks(indexes.len().div_ceil(threads));
        let searches = parts.map(|part| scope.spawn(|| part.iter().copied().find(&is_sought)));
        let mut searches = Vec::from_iter(searches).into_iter();
        searches.find_map(|search| search.join().expect("a check does not panic"))
    })
}

fn hash(run: &[Arc<Handover>]) -> String {
    let mut hasher = blake3::Hasher::new_derive_key("alea v3 checked handovers");
    for handover in run {
        hasher.update(&handover.to_bytes());
    }
    hasher.finalize().to_string()
}

/// The handovers of a file, and which of their signatures have to be checked.
pub(crate) fn read(file: &Document) -> Result<(Vec<Arc<Handover>>, Check), ConfigError> {
    let read = |table: &Document| {
        let text = table.required("bytes", table.text("bytes")?)?;
        let bytes = hex::decode(text.trim()).ok();
        let handover = bytes.and_then(|bytes| Handover::from_bytes(&bytes).ok());
        (handover.map(Arc::new))
            .ok_or_else(|| table.error("`bytes` is not a handover in hexadecimal"))
    };
    let tables = file.tables("handovers", &["bytes"])?;
    let run = tables.iter().map(read).collect::<Result<Vec<_>, _>>()?;
    let check = match file.word("handovers_hash")? == Some(hash(&run)) {
        true => Check::First,
        false => Check::All,
    };
    Ok((run, check))
}

/// The line that says that `run` was checked. It must stand before all tables.
pub(crate) fn hash_line(run: &[Arc<Handover>]) -> String {
    format!("handovers_hash = \"{}\"\n", hash(run))
}

pub(crate) fn tables(run: &[Arc<Handover>]) -> String {
    let table = |handover: &Arc<Handover>| {
        let epoch = handover.epoch_config.epoch;
        let bytes = hex::encode(handover.to_bytes());
        format!("\n# To epoch {epoch}.\n[[handovers]]\nbytes = \"{bytes}\"\n")
    };
    run.iter().map(table).collect()
}
