//! The paper's experiments, and one that gives the baselines all that Alea's `fast` preset can lend.

use std::cell::RefCell;
use std::collections::HashMap;

use alea_baselines::Kind;
use alea_command::failure::Outcome;
use alea_plot::Axis;
use alea_sim::{Behaviour, Config, CpuCosts, Faults, Network, Protocol, Workload};
use alea_wire::{Preset, ReplicaId};

use super::claims::{self, ALEA, Curves, DUMBOS, HONEY_BADGER};
use super::lines::{Lines, Series};
use super::measure::{Measured, measure_all};
use super::page::{self, Figure};

type Experiment = fn(&Setup) -> Outcome<Vec<Figure>>;

pub const ALL: [(&str, Experiment); 7] = [
    ("batch-size", batch_size),
    ("faults", faults),
    ("replicas", replicas),
    ("latency", latency),
    ("load", load),
    ("best", best),
    ("messages", messages),
];

const SIZES: [usize; 7] = [4, 7, 10, 16, 32, 64, 128];

/// A larger B is simulated as this one, with each byte standing for several.
const UNSCALED_BATCH_MAX: usize = 1000;

pub struct Setup {
    pub cpu: CpuCosts,
    pub megabits: usize,
    pub replicas_max: usize,
    /// The results so far, by configuration. Some experiments have points in common.
    pub known: RefCell<HashMap<String, Measured>>,
}

/// A name, and what it runs. The baselines have the paper's binary agreement.
type Contender = (&'static str, Protocol, Preset);

const CONTENDERS: [Contender; 5] = [
    ("Alea fast", Protocol::ALEA, Preset::Fast),
    (ALEA, Protocol::ALEA, Preset::Paper),
    (HONEY_BADGER, Kind::HoneyBadger.simulated(), Preset::Paper),
    (DUMBOS[0], Kind::Dumbo1.simulated(), Preset::Paper),
    (DUMBOS[1], Kind::Dumbo2.simulated(), Preset::Paper),
];

impl Setup {
    fn config(
        &self,
        (_, protocol, preset): Contender,
        replicas: usize,
        batch_size: usize,
    ) -> Config {
        let mut config = Config::new(replicas, Faults::None);
        (config.protocol, config.preset, config.network) = (protocol, preset, Network::Wan);
        (config.workload, config.batch_size) = (Some(Workload::Saturate), Some(batch_size));
        (config.cpu, config.bandwidth) = (Some(self.cpu), Some(self.megabits as u64 * 125_000));
        config
    }

    fn sizes(&self, most: usize) -> Vec<usize> {
        SIZES
            .into_iter()
            .filter(|&size| size <= most.min(self.replicas_max))
            .collect()
    }

    /// Measures every contender at every x, but for the points that are known already.
    fn sweep(
        &self,
        title: &str,
        xs: &[usize],
        config: impl Fn(Contender, usize) -> Config,
    ) -> Outcome<Vec<Series>> {
        let mut known = self.known.borrow_mut();
        let key = |config: &Config| format!("{config:?}");
        let points = CONTENDERS
            .iter()
            .flat_map(|&each| xs.iter().map(move |&x| (each, x)));
        let new: Vec<_> = points
            .map(|(each, x)| config(each, x))
            .filter(|config| !known.contains_key(&key(config)))
            .collect();
        if !new.is_empty() {
            known.extend(new.iter().map(key).zip(measure_all(title, &new)?));
        }
        let series = |each: Contender| {
            let point = |&x: &usize| (x as f64, known[&key(&config(each, x))]);
            (each.0, xs.iter().map(point).collect())
        };
        Ok(CONTENDERS.map(series).into())
    }
}

fn batch_size(setup: &Setup) -> Outcome<Vec<Figure>> {
    let sizes = [4, 100, 1000, 10_000, 100_000, 1_000_000];
    let series = setup.sweep("batch-size", &sizes, |each, size| {
        let mut config = setup.config(each, 4, size.min(UNSCALED_BATCH_MAX));
        config.scale = size.div_ceil(UNSCALED_BATCH_MAX);
        config
    })?;
    let mut lines = Lines::throughput();
    lines.x = Axis::log("batch size B").ticks_at_values();
    let note = "Above B = 1,000, each simulated transaction stands for several.";
    let words = ["batch-size", "Throughput against batch size, N = 4", note];
    Ok(vec![lines.plot(words, &series, claims::batch_size)?])
}

/// The regions differ, so each replica takes its turn as the faulty one.
fn faults(setup: &Setup) -> Outcome<Vec<Figure>> {
    let series = setup.sweep("faults", &Vec::from_iter(0..9), |each, case| {
        let (mut config, id) = (setup.config(each, 4, 1000), ReplicaId(case as u16 % 4));
        match case {
            0 => {}
            1..=4 => config.absent = vec![id],
            _ => config.byzantine = vec![(id, vec![Behaviour::InvalidLoad])],
        }
        config
    })?;
    let mean = |cases: &[(f64, Measured)]| {
        let sum: f64 = cases.iter().map(|case| case.1.tx_per_s).sum();
        (cases[0].0, sum / cases.len() as f64)
    };
    let means =
        |(name, all): &Series| (*name, [&all[..1], &all[1..5], &all[5..]].map(mean).to_vec());
    let curves = Curves(series.iter().map(means).collect());
    let title = "Throughput under faults, N = 4, B = 1,000 (simulated)";
    let (csv, svg) = page::bars(title, ["no fault", "one crashed", "one invalid"], &curves);
    Ok(vec![Figure {
        name: "faults".into(),
        note: "A bar with a fault is the mean over the four choices of the faulty replica.".into(),
        claims: claims::faults(&curves),
        csv,
        svg,
    }])
}

fn replicas(setup: &Setup) -> Outcome<Vec<Figure>> {
    let config = |each, size| setup.config(each, size, 5000);
    let series = setup.sweep("replicas", &setup.sizes(64), config)?;
    let note = "At N = 4, three replicas in Europe are a quorum. From N = 7 on, every quorum crosses an ocean.";
    let words = [
        "replicas",
        "Throughput against cluster size, B = 5,000",
        note,
    ];
    Ok(vec![Lines::throughput().plot(
        words,
        &series,
        claims::replicas,
    )?])
}

fn lone(mut config: Config) -> Config {
    config.workload = Some(Workload::Lone);
    config
}

fn latency(setup: &Setup) -> Outcome<Vec<Figure>> {
    let config = |each, size| lone(setup.config(each, size, 1000));
    let series = setup.sweep("latency", &setup.sizes(64), config)?;
    let note = "Each transaction meets an idle cluster.";
    let words = ["latency", "Latency of a lone transaction", note];
    Ok(vec![Lines::latency().plot(
        words,
        &series,
        claims::latency,
    )?])
}

fn load(setup: &Setup) -> Outcome<Vec<Figure>> {
    let size = setup.replicas_max.min(32);
    let peaks = setup.sweep("peaks", &[size], |each, size| {
        setup.config(each, size, 5000)
    })?;
    let series = setup.sweep("load", &[10, 50, 90], |each, percent| {
        let peak: f64 = peaks
            .iter()
            .filter(|peak| peak.0 == each.0)
            .map(|peak| peak.1[0].1.tx_per_s)
            .sum();
        let mut config = setup.config(each, size, 5000);
        config.workload = Some(Workload::Steady(peak * percent as f64 / 100.0));
        config
    })?;
    let lines = Lines {
        x: Axis::log("tx/s"),
        point: |_, run| (run.tx_per_s, run.p50_ms),
        ..Lines::latency()
    };
    let title = format!("Latency against throughput, N = {size}, B = 5,000");
    let note = "Each protocol is offered 10%, 50% and 90% of its own peak.";
    let words = ["load", &title, note];
    Ok(vec![lines.plot(words, &series, claims::load)?])
}

fn best(setup: &Setup) -> Outcome<Vec<Figure>> {
    // Alea runs as in `replicas` and `latency`.
    let loaded = setup.sweep("best", &setup.sizes(32), |each, size| {
        let mut config = setup.config(each, size, 5000);
        if config.protocol.foreign.is_some() {
            // With a scale of 10, this is 5,000 transactions a proposal.
            (config.preset, config.batch_size, config.scale) = (Preset::Fast, Some(500 * size), 10);
        }
        config
    })?;
    let idle = setup.sweep("best, lone", &setup.sizes(32), |each, size| {
        let mut config = lone(setup.config(each, size, 1000));
        if config.protocol.foreign.is_some() {
            config.preset = Preset::Fast;
        }
        config
    })?;
    let note = "Not in the paper: the baselines get the fixed coins of the fast preset, and proposals as large as Alea's batches.";
    let first = [
        "best-throughput",
        "Baselines at their best: 5,000 tx a proposal",
        note,
    ];
    let second = [
        "best-latency",
        "Baselines at their best: a lone transaction",
        note,
    ];
    Ok(vec![
        Lines::throughput().plot(first, &loaded, claims::none)?,
        Lines::latency().plot(second, &idle, claims::none)?,
    ])
}

fn messages(setup: &Setup) -> Outcome<Vec<Figure>> {
    let config = |each, size| setup.config(each, size, 1000);
    let mut series = setup.sweep("messages", &setup.sizes(128), config)?;
    let hostile = setup.sweep("hostile", &setup.sizes(128), |each, size| {
        let mut config = config(each, size);
        config.faults = Faults::Scheduler;
        config
    })?;
    let names = ["Alea fast, hostile", "Alea paper, hostile"].into_iter();
    series.extend(names.zip(hostile.iter().map(|each| each.1.clone())));

    let note = "Sigma is the number of binary agreements per delivered batch.";
    let words = ["sigma", "Binary agreements per batch, B = 1,000", note];
    let sigma = Lines::against_size("sigma", |x, run| (x, run.sigma));
    let sigma = sigma.plot(words, &series, claims::sigma)?;

    let note = "Each vote and each share counts as one message, as in the paper.";
    let words = ["messages", "Messages per replica and batch", note];
    let messages = Lines::messages().plot(words, &series, claims::messages)?;

    let note = "Not in the paper: messages that are ready together share a frame.";
    let words = ["frames", "Frames per replica and batch", note];
    let frames = Lines::against_size("frames", |x, run| (x, run.frames_per_batch));
    let frames = frames.plot(words, &series, claims::none)?;

    let note = "The scheduler lets through the batches of only one replica of Alea, and makes f replicas of a baseline too late for every epoch.";
    let words = [
        "hostile",
        "Messages per replica and batch, hostile scheduler",
        note,
    ];
    let hostile = Lines::messages().plot(words, &hostile, claims::hostile)?;
    Ok(vec![sigma, messages, frames, hostile])
}
