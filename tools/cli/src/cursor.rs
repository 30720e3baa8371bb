//! Reading the log for a command: where to start, and what to say when it cannot be read.

use std::path::Path;
use std::time::{Duration, Instant};

use alea_client::{Block, ClientConfig, Error, Observer, Reader};
use alea_command::diagnosis::{Answer, Diagnosis, NOTICE_AFTER, STATUS_TIMEOUT};
use alea_command::failure::Outcome;
use alea_command::terminal::note;
use alea_wire::{Committee, MemberId};

const CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// The longest pause before dialling the one replica again.
const PAUSE_MAX: Duration = Duration::from_secs(1);
/// Replicas that refuse readers do so on and off, so a spell of trouble ends only after this long.
const CALM: Duration = Duration::from_secs(30);

/// What it means when no block comes.
#[derive(Clone, Copy, PartialEq)]
pub enum Silence {
    /// The block exists, so something is wrong.
    Fails,
    /// The block may be yet to come, so wait as long as the log can be read.
    Waits,
    /// Wait, whatever is wrong.
    Persists,
}

pub struct Cursor<'a> {
    config: &'a ClientConfig,
    /// The one replica to trust.
    replica: Option<MemberId>,
    reader: Reader,
    start: u64,
    /// Whether the start may still move past pruned positions. It is fixed by the first block.
    may_skip: bool,
}

/// A time of waiting on replicas that do not serve the reader.
struct Spell {
    began: Instant,
    last_seen: Instant,
    /// Whether the user knows the cause.
    told: bool,
}

impl<'a> Cursor<'a> {
    /// Starts at `start`, which must be kept.
    pub fn at(config: &'a ClientConfig, replica: Option<MemberId>, start: u64) -> Outcome<Self> {
        let reader = match replica {
            Some(id) => Reader::replica(config, id, start)?,
            None => Reader::vouched(config, start),
        };
        Ok(Self {
            config,
            replica,
            reader,
            start,
            may_skip: false,
        })
    }

    /// Starts at `start`, or at the oldest position kept if that is later.
    pub fn at_least(
        config: &'a ClientConfig,
        replica: Option<MemberId>,
        start: u64,
    ) -> Outcome<Self> {
        let cursor = Self::at(config, replica, start)?;
        Ok(Self {
            may_skip: true,
            ..cursor
        })
    }

    /// The first position that it gives.
    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn position(&self) -> u64 {
        self.reader.position()
    }

    /// The next block, or `None` if the start has moved on past pruned ones.
    pub async fn next(&mut self, silence: Silence, timeout: Duration) -> Outcome<Option<Block>> {
        let (mut pause, mut spell) = (CHECK_INTERVAL, None);
        loop {
            match tokio::time::timeout(CHECK_INTERVAL, self.reader.next()).await {
                Ok(Ok(block)) => {
                    self.may_skip = false;
                    return Ok(Some(block));
                }
                Ok(Err(Error::Pruned { oldest, .. })) if self.may_skip => {
                    *self = Self::at_least(self.config, self.replica, oldest)?;
                    note(format!("note: the log is kept from position {oldest}"));
                    return Ok(None);
                }
                Ok(Err(Error::Replica { .. })) => {
                    tokio::time::sleep(pause).await;
                    pause = PAUSE_MAX.min(pause * 2);
                }
                Ok(Err(error)) => return Err(error.into()),
                Err(_) => {}
            }
            self.check(&mut spell, silence, timeout).await?;
        }
    }

    /// If something has been wrong for long, says so or fails.
    ///
    /// A follower of a healthy log asks the replicas nothing, so that thousands cost them nothing.
    async fn check(
        &self,
        spell: &mut Option<Spell>,
        silence: Silence,
        timeout: Duration,
    ) -> Outcome {
        let health = self.reader.health();
        let committee = Committee::new(health.replicas()).expect("a cluster has 1 to 128 members");
        let (to_read, to_grow) = match self.replica {
            Some(_) => (1, 1),
            None => (committee.one_correct(), committee.quorum()),
        };
        if silence != Silence::Fails && health.reachable() >= to_grow {
            spell.take_if(|spell| spell.last_seen.elapsed() > CALM);
            return Ok(());
        }
        let now = Instant::now();
        let spell = spell.get_or_insert(Spell {
            began: now,
            last_seen: now,
            told: false,
        });
        spell.last_seen = now;
        let is_stuck = silence == Silence::Fails || health.reachable() < to_read;
        let gives_up = silence != Silence::Persists && is_stuck && now - spell.began >= timeout;
        if gives_up || (!spell.told && now - spell.began >= NOTICE_AFTER) {
            let diagnosis = Diagnosis::ask(self.config, health).await.only(self.replica);
            let if_down = advice(self.config, self.replica);
            if gives_up || (silence != Silence::Persists && diagnosis.is_locked_out()) {
                return Err(diagnosis.failure("cannot read the log", &if_down));
            }
            diagnosis.notify(if is_stuck {
                &if_down
            } else {
                "Start the missing replicas."
            });
            spell.told = true;
        }
        Ok(())
    }
}

/// Reads a `client.toml`. If its `cluster.toml` does not list `replica`, that may have joined since.
pub async fn config_with(path: &Path, replica: Option<MemberId>) -> Outcome<ClientConfig> {
    let mut observer = Observer::new(&ClientConfig::load(path)?);
    if replica.is_some_and(|id| observer.config().cluster.member(id).is_none()) {
        observer.status(STATUS_TIMEOUT).await;
    }
    Ok(observer.config().clone())
}

/// A position that f+1 replicas have reached, if so many answered.
pub fn vouched_end(config: &ClientConfig, answers: &[Answer]) -> Option<u64> {
    let ends = answers.iter().flatten().map(|it| it.ledger.position);
    config.cluster.committee().vouched(ends)
}

/// What to do when the replicas to read from are down.
pub fn advice(config: &ClientConfig, replica: Option<MemberId>) -> String {
    match replica {
        Some(_) => "Start it, or leave out --replica.".into(),
        None => format!(
            "It takes {} that agree to vouch for it. Start the others, or trust one with `alea tail --replica`.",
            config.cluster.committee().one_correct()
        ),
    }
}
