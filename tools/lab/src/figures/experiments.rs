//! The paper's experiments, and one that gives the baselines all that Alea's `fast` preset can lend.

use std::cell::RefCell;
use std::collections::HashMap;

use alea_baselines::Kind;
use alea_command::failure::{Context, Outcome};
use alea_plot::{Axis, Chart};
use alea_sim::{Behaviour, Config, CpuCosts, Faults, Network, Protocol, Workload};
use alea_wire::{Preset, ReplicaId};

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
    ("Alea paper", Protocol::ALEA, Preset::Paper),
    ("HoneyBadger", Kind::HoneyBadger.simulated(), Preset::Paper),
    ("Dumbo1", Kind::Dumbo1.simulated(), Preset::Paper),
    ("Dumbo2", Kind::Dumbo2.simulated(), Preset::Paper),
];

/// A contender's name, and its results by x.
type Series = (&'static str, Vec<(f64, Measured)>);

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

fn plot(
    name: &'static str,
    claim: &'static str,
    chart: Chart,
    series: &[Series],
    point: fn(f64, &Measured) -> (f64, f64),
) -> Outcome<Figure> {
    let rounded = |(x, measured): &(f64, Measured)| {
        let (x, y) = point(*x, measured);
        (x.round(), (y * 100.0).round() / 100.0)
    };
    let chart = series.iter().fold(chart, |chart, (name, points)| {
        chart.series(*name, points.iter().map(rounded))
    });
    Ok(Figure {
        name,
        claim,
        csv: chart.csv(),
        svg: chart.svg().context("cannot draw a chart")?,
    })
}

fn chart(title: &str, x: &str, y: &str) -> Chart {
    Chart::new(format!("{title} (simulated)"), Axis::log(x), Axis::log(y))
}

fn throughput(x: f64, measured: &Measured) -> (f64, f64) {
    (x, measured.scale * measured.tx_per_s)
}

fn median(x: f64, measured: &Measured) -> (f64, f64) {
    (x, measured.p50_ms)
}

fn batch_size(setup: &Setup) -> Outcome<Vec<Figure>> {
    let series = setup.sweep(
        "batch-size",
        &[4, 100, 1000, 10_000, 100_000, 1_000_000],
        |each, size| {
            let mut config = setup.config(each, 4, size.min(UNSCALED_BATCH_MAX));
            config.scale = size.div_ceil(UNSCALED_BATCH_MAX);
            config
        },
    )?;
    let chart = chart(
        "Throughput against batch size, N = 4",
        "batch size B",
        "tx/s",
    );
    Ok(vec![plot(
        "batch-size",
        "The paper: Alea peaks about 10 times higher.",
        chart,
        &series,
        throughput,
    )?])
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
        cases.iter().map(|case| case.1.tx_per_s).sum::<f64>() / cases.len() as f64
    };
    let rows: Vec<_> = series
        .iter()
        .map(|(name, cases)| (*name, [&cases[..1], &cases[1..5], &cases[5..]].map(mean)))
        .collect();
    let claim = "The paper: invalid proposals cost Alea 24% and HoneyBadger 30%.";
    let title = "Throughput under faults, N = 4, B = 1,000 (simulated)";
    Ok(vec![page::bars(
        "faults",
        claim,
        title,
        ["no fault", "one crashed", "one invalid"],
        &rows,
    )])
}

fn replicas(setup: &Setup) -> Outcome<Vec<Figure>> {
    let series = setup.sweep("replicas", &setup.sizes(64), |each, size| {
        setup.config(each, size, 5000)
    })?;
    let chart = chart(
        "Throughput against cluster size, B = 5,000",
        "replicas N",
        "tx/s",
    );
    let claim = "The paper: Alea leads; HoneyBadger beats the Dumbos at small N.";
    Ok(vec![plot("replicas", claim, chart, &series, throughput)?])
}

fn lone(mut config: Config) -> Config {
    config.workload = Some(Workload::Lone);
    config
}

fn latency(setup: &Setup) -> Outcome<Vec<Figure>> {
    let series = setup.sweep("latency", &setup.sizes(64), |each, size| {
        lone(setup.config(each, size, 1000))
    })?;
    let chart = chart(
        "Latency of a lone transaction",
        "replicas N",
        "median latency (ms)",
    );
    let claim = "The paper: alike at small N; Alea's grows slower than HoneyBadger's and faster than the Dumbos'.";
    Ok(vec![plot("latency", claim, chart, &series, median)?])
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
    let chart = chart(
        &format!("Latency against throughput, N = {size}, B = 5,000"),
        "tx/s",
        "median latency (ms)",
    );
    let claim =
        "The paper: Alea sustains the highest load. Each is offered 10%, 50% and 90% of its peak.";
    Ok(vec![plot("load", claim, chart, &series, |_, measured| {
        (measured.tx_per_s, measured.p50_ms)
    })?])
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
    let claim = "Not in the paper: the baselines get the fixed coins of the fast preset, and proposals as large as Alea's batches.";
    let charts = [
        chart(
            "Baselines at their best: 5,000 tx a proposal",
            "replicas N",
            "tx/s",
        ),
        chart(
            "Baselines at their best: a lone transaction",
            "replicas N",
            "median latency (ms)",
        ),
    ];
    let [first, second] = charts;
    Ok(vec![
        plot("best-throughput", claim, first, &loaded, throughput)?,
        plot("best-latency", claim, second, &idle, median)?,
    ])
}

fn messages(setup: &Setup) -> Outcome<Vec<Figure>> {
    let mut series = setup.sweep("messages", &setup.sizes(128), |each, size| {
        setup.config(each, size, 1000)
    })?;
    let hostile = setup.sweep("hostile", &setup.sizes(128), |each, size| {
        let mut config = setup.config(each, size, 1000);
        config.faults = Faults::Scheduler;
        config
    })?;
    let names = ["Alea fast, hostile", "Alea paper, hostile"];
    series.extend(
        names
            .into_iter()
            .zip(hostile.iter().map(|each| each.1.clone())),
    );
    let against_size = |title, y| chart(title, "replicas N", y);
    let growth = "The paper: Alea's grow as N, the baselines' as N^2.";
    let attack = "The paper: under a hostile scheduler Alea sends more than the Dumbos and fewer than HoneyBadger. Here it lets through the batches of one replica of Alea, and makes f replicas of a baseline too late for every epoch.";
    let frames = "Not in the paper: messages that are ready together share a frame.";
    Ok(vec![
        plot(
            "sigma",
            "The paper: Alea's sigma is close to 1.",
            against_size("Binary agreements per batch, B = 1,000", "sigma"),
            &series,
            |size, measured| (size, measured.sigma),
        )?,
        plot(
            "messages",
            growth,
            against_size("Messages per replica and batch", "messages"),
            &series,
            |size, measured| (size, measured.messages_per_batch),
        )?,
        plot(
            "frames",
            frames,
            against_size("Frames per replica and batch", "frames"),
            &series,
            |size, measured| (size, measured.frames_per_batch),
        )?,
        plot(
            "hostile",
            attack,
            against_size(
                "Messages per replica and batch, hostile scheduler",
                "messages",
            ),
            &hostile,
            |size, measured| (size, measured.messages_per_batch),
        )?,
    ])
}
