//! The claims of the Alea-BFT paper, and whether the results bear them out.
//!
//! Each is judged on the points of one figure. Alea is its `paper` preset, which has the same binary
//! agreement as the baselines. The paper's words are loose, so each claim states the test it gets.

use alea_command::terminal::grouped;

pub const ALEA: &str = "Alea paper";
pub const HONEY_BADGER: &str = "HoneyBadger";
pub const DUMBOS: [&str; 2] = ["Dumbo1", "Dumbo2"];
const BASELINES: [&str; 3] = [HONEY_BADGER, DUMBOS[0], DUMBOS[1]];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Holds,
    InPart,
    Fails,
    /// The run had too few cluster sizes.
    Untested,
}

pub struct Claim {
    pub says: &'static str,
    pub test: &'static str,
    pub found: String,
    pub verdict: Verdict,
}

/// `cases` are the outcomes of the test, such as one for each cluster size.
fn claim(
    [says, test]: [&'static str; 2],
    found: String,
    cases: impl IntoIterator<Item = bool>,
) -> Claim {
    let cases = Vec::from_iter(cases);
    let verdict = match (cases.contains(&true), cases.contains(&false)) {
        (true, false) => Verdict::Holds,
        (true, true) => Verdict::InPart,
        (false, true) => Verdict::Fails,
        (false, false) => Verdict::Untested,
    };
    Claim {
        says,
        test,
        found,
        verdict,
    }
}

/// Each contender's points, by rising x.
pub struct Curves(pub Vec<(&'static str, Vec<(f64, f64)>)>);

impl Curves {
    fn of(&self, name: &str) -> &[(f64, f64)] {
        let curve = self.0.iter().find(|curve| curve.0 == name);
        &curve.expect("every contender is measured").1
    }

    /// The point with the most `of`.
    fn peak(&self, name: &str, of: fn(&(f64, f64)) -> f64) -> (f64, f64) {
        let points = self.of(name).iter().copied();
        points
            .max_by(|a, b| of(a).total_cmp(&of(b)))
            .unwrap_or_default()
    }

    /// At each x, the y of `name` over the highest of `others`.
    fn ratios(&self, name: &str, others: &[&str]) -> Vec<(f64, f64)> {
        let highest = |at: usize| span(others.iter().map(|other| self.of(other)[at].1)).1;
        let points = self.of(name).iter().enumerate();
        points.map(|(at, &(x, y))| (x, y / highest(at))).collect()
    }

    /// The first N from `least` on, the last N, and the factor by which y grows between them.
    fn growth(&self, name: &str, least: f64) -> Option<(f64, f64, f64)> {
        let mut points = self.of(name).iter().filter(|point| point.0 >= least);
        let (first, last) = (points.next()?, points.next_back()?);
        Some((first.0, last.0, last.1 / first.1))
    }

    fn describe_growth(&self, names: &[&str], least: f64) -> String {
        let Some((from, to, _)) = self.growth(ALEA, least) else {
            return "Only one cluster size".into();
        };
        let factor = |name: &&str| Some(format!("{name} {:.1} times", self.growth(name, least)?.2));
        let factors = Vec::from_iter([ALEA].iter().chain(names).filter_map(factor));
        format!("From N = {from} to {to}: {}", factors.join(", "))
    }
}

fn span(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let widen = |(low, high): (f64, f64), value: f64| (low.min(value), high.max(value));
    values.into_iter().fold((f64::INFINITY, 0.0), widen)
}

/// Such as `0.79 to 1.18 for N = 4 to 16`.
fn describe(points: &[(f64, f64)]) -> String {
    let (low, high) = span(points.iter().map(|point| point.1));
    let (first, last) = span(points.iter().map(|point| point.0));
    let range = |from: String, to: String| match from == to {
        true => from,
        false => format!("{from} to {to}"),
    };
    let values = range(format!("{low:.2}"), format!("{high:.2}"));
    format!(
        "{values} for N = {}",
        range(first.to_string(), last.to_string())
    )
}

pub fn none(_: &Curves) -> Vec<Claim> {
    Vec::new()
}

pub fn sigma(curves: &Curves) -> Vec<Claim> {
    let points = curves.of(ALEA);
    let words = ["Sigma is close to 1", "At most 1.1, at each N"];
    vec![claim(
        words,
        describe(points),
        points.iter().map(|point| point.1 <= 1.1),
    )]
}

pub fn messages(curves: &Curves) -> Vec<Claim> {
    // Terms of lower order still weigh in small clusters.
    let least = curves.peak(ALEA, |point| point.0).0 / 8.0;
    let grows_as = |name, power: f64| {
        let (from, to, factor) = curves.growth(name, least)?;
        Some(factor.log(to / from).round() == power)
    };
    let cases = BASELINES.map(|name| grows_as(name, 2.0));
    let words = [
        "Alea's messages grow as N, the baselines' as N²",
        "The exponent rounds to 1 for Alea, and to 2 for each baseline",
    ];
    let found = curves.describe_growth(&BASELINES, least);
    vec![claim(
        words,
        found,
        cases.into_iter().chain([grows_as(ALEA, 1.0)]).flatten(),
    )]
}

pub fn hostile(curves: &Curves) -> Vec<Claim> {
    let [above, below] = [&DUMBOS[..], &[HONEY_BADGER]].map(|others| curves.ratios(ALEA, others));
    let words = [
        "Under a hostile scheduler Alea sends more messages than the Dumbos, and fewer than HoneyBadger",
        "At each N",
    ];
    let (dumbos, badger) = (describe(&above), describe(&below));
    let found = format!("Ratio to the higher Dumbo: {dumbos}. To HoneyBadger: {badger}");
    vec![claim(
        words,
        found,
        above
            .iter()
            .zip(&below)
            .map(|(a, b)| a.1 > 1.0 && b.1 < 1.0),
    )]
}

pub fn batch_size(curves: &Curves) -> Vec<Claim> {
    let peak = |name| curves.peak(name, |point| point.1).1;
    let (ours, theirs) = (peak(ALEA), span(BASELINES.map(peak)).1);
    let words = [
        "At N = 4 Alea peaks about 10 times higher than the baselines",
        "At least 7 times the best baseline's peak",
    ];
    let [first, second] = [ours, theirs].map(|rate| grouped(rate.round() as u64));
    let found = format!("{first} against {second} tx/s: {:.1} times", ours / theirs);
    vec![claim(words, found, [ours >= 7.0 * theirs])]
}

pub fn replicas(curves: &Curves) -> Vec<Claim> {
    let leads = |words, whom, ratios: Vec<(f64, f64)>| {
        let found = format!("Ratio to the {whom}: {}", describe(&ratios));
        claim(words, found, ratios.iter().map(|ratio| ratio.1 > 1.0))
    };
    let mut small = curves.ratios(HONEY_BADGER, &DUMBOS);
    small.retain(|ratio| ratio.0 <= 16.0);
    let first = ["Alea has the highest throughput at every N", "At each N"];
    let second = [
        "HoneyBadger beats the Dumbos at small N",
        "At each N up to 16",
    ];
    vec![
        leads(first, "best baseline", curves.ratios(ALEA, &BASELINES)),
        leads(second, "better Dumbo", small),
    ]
}

pub fn latency(curves: &Curves) -> Vec<Claim> {
    let (low, high) = span(
        [ALEA]
            .iter()
            .chain(&BASELINES)
            .map(|name| curves.of(name)[0].1),
    );
    let alike = [
        "A lone transaction's latency is alike at small N",
        "Within a factor of 2 at N = 4",
    ];
    let grows = |says, others: &[&str], is_so: fn(&f64, &f64) -> bool| {
        let case = |other: &&str| {
            Some(is_so(
                &curves.growth(ALEA, 0.0)?.2,
                &curves.growth(other, 0.0)?.2,
            ))
        };
        let words = [says, "By its factor from the smallest N to the largest"];
        claim(
            words,
            curves.describe_growth(others, 0.0),
            others.iter().filter_map(case),
        )
    };
    vec![
        claim(
            alike,
            format!("{low:.0} to {high:.0} ms"),
            [high <= 2.0 * low],
        ),
        grows(
            "Alea's latency grows slower than HoneyBadger's",
            &[HONEY_BADGER],
            f64::lt,
        ),
        grows(
            "Alea's latency grows faster than the Dumbos'",
            &DUMBOS,
            f64::gt,
        ),
    ]
}

pub fn load(curves: &Curves) -> Vec<Claim> {
    let peak = |name| curves.peak(name, |point| point.0);
    let describe = |name| {
        let (rate, seconds) = (grouped(peak(name).0 as u64), peak(name).1 / 1e3);
        format!("{name} {rate} tx/s at {seconds:.1} s")
    };
    let words = [
        "Alea sustains the highest load",
        "It delivers more than each baseline",
    ];
    let found = format!("{}; {}", describe(ALEA), BASELINES.map(describe).join(", "));
    vec![claim(
        words,
        found,
        BASELINES.map(|name| peak(ALEA).0 > peak(name).0),
    )]
}

/// The points are throughputs with no fault, a crash, and invalid proposals.
pub fn faults(curves: &Curves) -> Vec<Claim> {
    let loss = |name| 100.0 * (1.0 - curves.of(name)[2].1 / curves.of(name)[0].1);
    let (ours, theirs) = (loss(ALEA), loss(HONEY_BADGER));
    let words = [
        "Invalid proposals cost Alea 24% of its throughput, and HoneyBadger 30%",
        "Each within 10 percentage points",
    ];
    let cases = [ours - 24.0, theirs - 30.0].map(|miss| miss.abs() <= 10.0);
    vec![claim(words, format!("{ours:.0}% and {theirs:.0}%"), cases)]
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    /// The verdicts on results at N = 4, 8 and 16, where both Dumbos have the same.
    fn judge<const SIZES: usize>(
        claims: fn(&Curves) -> Vec<Claim>,
        [alea, badger, dumbo]: [[u32; SIZES]; 3],
    ) -> Vec<Verdict> {
        let names = [ALEA].into_iter().chain(BASELINES);
        let points = |ys: [u32; SIZES]| {
            [4.0, 8.0, 16.0]
                .into_iter()
                .zip(ys.map(f64::from))
                .collect()
        };
        let curves = Curves(
            names
                .zip([alea, badger, dumbo, dumbo].map(points))
                .collect(),
        );
        claims(&curves).iter().map(|claim| claim.verdict).collect()
    }

    #[test]
    fn each_verdict_turns_with_the_results() {
        let (flat, linear, square) = ([1, 1, 1], [4, 8, 16], [16, 64, 256]);
        assert_eq!(judge(sigma, [flat, linear, linear]), [Holds]);
        assert_eq!(judge(sigma, [[1, 1, 2], flat, flat]), [InPart]);
        assert_eq!(judge(messages, [linear, square, square]), [Holds]);
        assert_eq!(judge(messages, [square, linear, linear]), [Fails]);
        assert_eq!(judge(hostile, [linear, square, flat]), [Holds]);
        assert_eq!(judge(hostile, [square, linear, flat]), [Fails]);
        assert_eq!(judge(batch_size, [square, linear, flat]), [Holds]);
        assert_eq!(judge(batch_size, [square, flat, [1, 99, 1]]), [Fails]);
        assert_eq!(judge(replicas, [square, linear, flat]), [Holds, Holds]);
        assert_eq!(judge(replicas, [flat, linear, [9, 9, 9]]), [Fails, InPart]);
        assert_eq!(judge(latency, [linear, [5, 9, 99], [3, 3, 3]]), [Holds; 3]);
        assert_eq!(judge(latency, [linear, flat, square]), [Fails; 3]);
        assert_eq!(judge(faults, [[100, 1, 79], [100, 1, 76], flat]), [Holds]);
        assert_eq!(judge(faults, [[100, 1, 50], flat, flat]), [Fails]);
    }

    #[test]
    fn the_highest_load_is_judged_by_throughput_and_not_by_latency() {
        let verdict = |rate| {
            let theirs = BASELINES.map(|name| (name, vec![(50.0, 1.0)]));
            let ours = [(ALEA, vec![(rate, 9.0), (10.0, 99.0)])];
            load(&Curves([&ours[..], &theirs].concat()))[0].verdict
        };
        assert_eq!([60.0, 40.0].map(verdict), [Holds, Fails]);
    }

    #[test]
    fn one_cluster_size_says_nothing_of_growth() {
        assert_eq!(judge(messages, [[1]; 3]), [Untested]);
        assert_eq!(judge(latency, [[1]; 3]), [Holds, Untested, Untested]);
    }
}
