//! Asking all replicas about themselves, and what may be believed of their answers.

use crate::answer::Refusal;
use alea_client::{ClientConfig, Health, LinkError, Observer, Status, Trouble};
use alea_wire::membership::Epoch;
use alea_wire::{Checkpoint, Digest};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

/// Replicas are asked at most this often, however many requests come.
const SPACING: Duration = Duration::from_millis(2);

/// They are asked at least this often, which keeps up the connections and the list of members.
const INTERVAL: Duration = Duration::from_secs(1);

/// A survey waits for all replicas, so a silent one costs each this long. The wait doubles while
/// fewer than N-f answer that they can order, and shrinks again while they do.
const PATIENCE_LEAST: Duration = Duration::from_millis(100);
const PATIENCE_MOST: Duration = Duration::from_secs(3);

/// Each replica's own word, at one time.
pub(super) struct Survey {
    /// The cluster that was asked.
    pub(super) config: Arc<ClientConfig>,
    pub(super) answers: Vec<Result<Status, LinkError>>,
    /// None for the survey that stands in until the first is made.
    asked: Option<Instant>,
}

/// Makes surveys in a task of its own, which a caller that leaves does not interrupt.
pub(super) struct Surveyor {
    latest: watch::Receiver<Arc<Survey>>,
    wanted: Arc<Notify>,
    _task: JoinSet<()>,
}

impl Surveyor {
    pub(super) fn start(config: Arc<ClientConfig>) -> Self {
        let (answers, asked) = (Vec::new(), None);
        let (sender, latest) = watch::channel(Arc::new(Survey {
            config,
            answers,
            asked,
        }));
        let wanted = Arc::new(Notify::new());
        Self {
            latest,
            _task: JoinSet::from_iter([keep_asking(sender, wanted.clone())]),
            wanted,
        }
    }

    /// The last survey, which is about a second old at most.
    pub(super) fn latest(&self) -> Arc<Survey> {
        self.latest.borrow().clone()
    }

    /// A survey that is no older than this call. Those who wait together share one.
    pub(super) async fn ask(&self) -> Arc<Survey> {
        let (called, mut latest) = (Some(Instant::now()), self.latest.clone());
        self.wanted.notify_one();
        let survey = latest.wait_for(|survey| survey.asked >= called).await;
        survey.expect("its task lives as long as it does").clone()
    }
}

async fn keep_asking(latest: watch::Sender<Arc<Survey>>, wanted: Arc<Notify>) {
    let mut config = latest.borrow().config.clone();
    let (mut observer, mut patience) = (Observer::new(&config), PATIENCE_LEAST);
    loop {
        let asked = Instant::now();
        let answers = loop {
            let began = Instant::now();
            let answers = observer.status(patience).await;
            if observer.config().cluster.epoch() != config.cluster.epoch() {
                config = Arc::new(observer.config().clone());
            }
            let fit = answers
                .iter()
                .flatten()
                .filter(|it| it.troubles().is_empty());
            if fit.count() >= config.cluster.committee().all_correct() {
                patience = PATIENCE_LEAST.max(patience * 7 / 8);
                break answers;
            }
            if began.elapsed() < patience || patience == PATIENCE_MOST {
                break answers;
            }
            patience = PATIENCE_MOST.min(patience * 2);
        };
        let (config, asked) = (config.clone(), Some(asked));
        latest.send_replace(Arc::new(Survey {
            config,
            answers,
            asked,
        }));
        sleep(SPACING).await;
        let _ = timeout(INTERVAL, wanted.notified()).await;
    }
}

impl Survey {
    pub(super) fn statuses(&self) -> impl Iterator<Item = &Status> {
        self.answers.iter().flatten()
    }

    /// A position that a correct replica has reached. It refuses if f+1 did not answer.
    pub(super) fn end(&self) -> Result<u64, Refusal> {
        let ends = self.statuses().map(|status| status.ledger.position);
        let end = self.config.cluster.committee().vouched(ends);
        end.ok_or_else(|| self.refusal("too few replicas answer to vouch for the log"))
    }

    /// A number of requests that a correct replica has ordered, if f+1 answered.
    pub(super) fn anchor(&self) -> Option<u64> {
        let counts = self.statuses().map(|status| status.ledger.requests);
        self.config.cluster.committee().vouched(counts)
    }

    /// The first position that f+1 say they keep, but no later than f+1 say they have pruned. So no
    /// liar can have more skipped than a correct replica has dropped.
    pub(super) fn oldest(&self) -> u64 {
        let committee = self.config.cluster.committee();
        let mut claims = Vec::from_iter(self.statuses().map(|status| status.oldest));
        claims.sort_unstable();
        let kept = claims.get(committee.faulty()).copied();
        kept.min(committee.vouched(claims)).unwrap_or(0)
    }

    /// The log's hash at `position`, if f+1 replicas stand there and give the same.
    pub(super) fn log_hash(&self, position: u64) -> Option<Digest> {
        let ledgers = self.statuses().map(|status| status.ledger);
        let there = ledgers.filter(|ledger| ledger.position == position);
        self.backed(there.map(|ledger| ledger.log_hash).collect(), |hash| *hash)
            .pop()
    }

    /// One trouble of each kind that f+1 replicas name.
    pub(super) fn troubles(&self) -> Vec<Trouble> {
        let named = self.statuses().flat_map(Status::troubles);
        self.backed(named.collect(), |trouble| trouble.name())
    }

    /// One of each set of f+1 or more `claims` that have the same `key`.
    fn backed<T: Copy, K: PartialEq>(&self, claims: Vec<T>, key: impl Fn(&T) -> K) -> Vec<T> {
        let needed = self.config.cluster.committee().one_correct();
        let completes = |(index, claim): (usize, &T)| {
            let alike = claims[..=index].iter().filter(|it| key(it) == key(claim));
            (alike.count() == needed).then_some(*claim)
        };
        claims.iter().enumerate().filter_map(completes).collect()
    }

    /// Whether a quorum says that it can order.
    pub(super) fn is_healthy(&self) -> bool {
        let fit = self.statuses().filter(|it| it.troubles().is_empty());
        fit.count() >= self.config.cluster.committee().quorum()
    }

    /// The latest checkpoint that the cluster has signed, if it is later than `known`.
    pub(super) fn checkpoint_after(&self, known: Option<&Checkpoint>) -> Option<&Checkpoint> {
        // Rounds grow from epoch to epoch, also while nothing is ordered.
        let round = |checkpoint: &Checkpoint| checkpoint.statement.ledger.round;
        let offered = self.statuses().filter_map(|it| it.checkpoint.as_ref());
        let mut later = Vec::from_iter(offered.filter(|it| Some(round(it)) > known.map(round)));
        later.sort_by_key(|checkpoint| round(checkpoint));
        let cluster = &self.config.cluster;
        later.into_iter().rfind(|it| {
            cluster.has_signed(Epoch::of(round(it)), &it.statement.subject(), &it.signature)
        })
    }

    /// A 503 that says which replicas are missing, and what troubles the others.
    pub(super) fn refusal(&self, effect: &str) -> Refusal {
        let effect = format!("{effect}; {}", Health::of(&self.config, &self.answers));
        match &self.troubles()[..] {
            [] => Refusal::unavailable(effect),
            troubles => Refusal::troubled(&effect, troubles),
        }
    }
}
