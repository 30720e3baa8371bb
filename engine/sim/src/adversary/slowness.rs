//! A search for the timing by which f replicas slow the others most.
//!
//! The network is clean, and the faulty replicas tell no lie. They only choose, for each kind of
//! message that orders batches, whether and when to send it, how often to propose a tiny batch, and
//! when to decline their own rounds.
//! The search climbs from several random timings, by one change at a time.

use super::{Behaviour, Kind, Scheme, Treatment};
use crate::epoch::Nodes;
use crate::{Config, Faults, Random, Simulation, Summary, Violation, Workload, pick};
use alea_wire::{Committee, ReplicaId};
use rand::{Rng, SeedableRng};
use std::time::Duration;

/// The kinds of message that order batches.
const TIMED: &[Kind] = Kind::ALL.split_at(Kind::Progress as usize + 1).0;

/// How many timings it tries before it starts from another.
const STEPS_PER_CLIMB: usize = 50;

/// The worst that a search found. Under saturation its figures are in transactions per second, and
/// under any other load they are median latencies in milliseconds.
#[derive(Clone, Debug, PartialEq)]
pub struct Slowdown {
    /// With the same replicas down.
    pub crashed: f64,
    /// With the worst timing.
    pub attacked: f64,
    /// That timing, in words.
    pub timing: String,
}

/// It does all, or only proposes.
fn first_timing(random: &mut Random) -> Scheme {
    let usual = pick(random, &[Treatment::Send, Treatment::Withhold]);
    let scheme = Scheme::default().and(Nodes::ALL, Kind::AGREEMENT, usual);
    let mut scheme = scheme.and(Nodes::ALL, &[Kind::Echo], usual);
    (scheme.reticence, scheme.silent_from) = (0.5, Some(1.0));
    changed(changed(scheme, random), random)
}

fn changed(mut scheme: Scheme, random: &mut Random) -> Scheme {
    let [kind, cue] = [(); 2].map(|()| pick(random, TIMED));
    let delay = Duration::from_millis(2f64.powf(random.random_range(4.0..9.0)) as u64);
    let (late, cued) = (Treatment::Delay(delay), Treatment::Await(cue, delay / 2));
    let treatments = [Treatment::Send, Treatment::Withhold, late, late, cued];
    match random.random_range(0..6) {
        0 => scheme.reticence = pick(random, &[0.0, 0.5, 0.75, 0.875, 1.0]),
        1 | 2 => scheme.declines_after = Some(delay).filter(|_| !random.random_ratio(1, 8)),
        _ => scheme = scheme.and(Nodes::ALL, &[kind], pick(random, &treatments)),
    }
    scheme
}

fn describe(scheme: &Scheme) -> String {
    let batches = format!("{} tiny batches a second", (1.0 - scheme.reticence) * 5.0);
    let declines =
        (scheme.declines_after).map(|it| format!("; declines each next round after {it:?}"));
    let odd = TIMED.iter().map(|&it| (it, scheme.treatment(0.0, 0, it)));
    let odd = odd.filter(|it| it.1 != Treatment::Send);
    let odd = odd.map(|(kind, treatment)| format!("; {kind:?}: {treatment:?}"));
    [batches].into_iter().chain(declines).chain(odd).collect()
}

/// Tries so many timings on the cluster and load of `config`, whose last f replicas are the faulty.
pub fn slowest(config: &Config, seed: u64, tries: usize) -> Result<Slowdown, Violation> {
    let committee = Committee::new(config.replicas).expect("N is from 1 to 128");
    let faulty = Vec::from_iter(committee.replicas().skip(committee.all_correct()));
    let mut config = config.clone();
    (config.faults, config.changes, config.keeps_logs) = (Faults::None, false, false);
    let saturates = config.workload.is_none_or(|it| it == Workload::Saturate);
    let measure = |timing: Option<&Scheme>| {
        let (mut config, mut summary) = (config.clone(), Summary::default());
        let liar = |&id: &ReplicaId| (id, vec![Behaviour::Scheming]);
        match timing {
            Some(_) => config.byzantine = faulty.iter().map(liar).collect(),
            None => config.absent.clone_from(&faulty),
        }
        let mut world = Simulation::new(&config, seed);
        timing.iter().for_each(|&it| world.follow(it.clone()));
        let outcome = world.finish();
        summary.add(&outcome);
        let figures = [summary.latency_ms(0.5), summary.transactions_per_second()];
        outcome
            .violation
            .map_or(Ok(figures[usize::from(saturates)]), Err)
    };
    let harm = |it: &(f64, Scheme)| if saturates { -it.0 } else { it.0 };
    let (mut random, mut peaks) = (Random::seed_from_u64(seed), Vec::<(f64, Scheme)>::new());
    for step in 0..tries.max(1) {
        let peak = peaks.last().filter(|_| step % STEPS_PER_CLIMB > 0);
        let timing = match peak {
            Some(peak) => changed(peak.1.clone(), &mut random),
            None => first_timing(&mut random),
        };
        let tried = (measure(Some(&timing))?, timing);
        if peak.is_none_or(|peak| harm(&tried) > harm(peak)) {
            peaks.push(tried);
        }
    }
    let worst = peaks.into_iter().max_by(|a, b| harm(a).total_cmp(&harm(b)));
    let (attacked, timing) = worst.expect("it has tried one");
    Ok(Slowdown {
        crashed: measure(None)?,
        attacked,
        timing: describe(&timing),
    })
}
