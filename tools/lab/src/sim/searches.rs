//! The searches of `alea sim`: for planted bugs, through recovery, and for the slowest timing.

use super::Arguments;
use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{counted, say};
use alea_sim::{PlantedBug, Workload};
use serde_json::json;

/// The timing search's B under saturation, and its steady load, unless flags give others.
const SATURATING_BATCH_SIZE: usize = 20;
const STEADY_RATE: f64 = 500.0;

pub(super) fn planted_bugs(arguments: &Arguments) -> Outcome {
    let (mut results, mut missed) = (Vec::new(), Vec::new());
    for bug in PlantedBug::all() {
        let config = bug.config();
        let planted = Arguments {
            plant: Some(bug),
            changes: config.changes,
            faults: config.faults,
            preset: vec![config.preset],
            ..arguments.clone()
        };
        let found = bug
            .hunt(arguments.seed)
            .map(|(seed, violation)| (seed, violation.to_string(), planted.replay(seed)));
        missed.extend(found.is_none().then_some(bug.name));
        if !arguments.json {
            say(match &found {
                Some((_, violation, replay)) => {
                    format!("caught  {:18}{violation}\n{:26}{replay}", bug.name, "")
                }
                None => format!("MISSED  {}", bug.name),
            })?;
        }
        results.push(json!({
            "bug": bug.name,
            "caught": found.is_some(),
            "seed": found.as_ref().map(|found| found.0),
            "violation": found.as_ref().map(|found| &found.1),
            "replay": found.as_ref().map(|found| &found.2),
        }));
    }
    if arguments.json {
        say(json!({ "planted_bugs": results }))?;
    }
    if !missed.is_empty() {
        let message = format!(
            "{} seeds did not catch {}",
            PlantedBug::SEEDS,
            missed.join(", ")
        );
        return Err(Failure::failed(message).and("The simulator's faults or checks have a gap."));
    }
    Ok(())
}

pub(super) fn recovery(arguments: &Arguments, moves: usize) -> Outcome {
    let found = alea_sim::explore(arguments.plant.map(|bug| bug.flaw), moves);
    let failure = (found.failure).map(|(absence, moves, violation)| {
        format!("{violation}, after {moves:?} with one replica {absence:?}")
    });
    say(match arguments.json {
        true => json!({ "schedules": found.schedules, "failure": failure }).to_string(),
        false => format!("played {}", counted(found.schedules, "schedule")),
    })?;
    failure.map_or(Ok(()), |failure| Err(Failure::failed(failure)))
}

pub(super) fn slowest(arguments: &Arguments, tries: usize) -> Outcome {
    let [mut saturated, mut steady] = [(); 2].map(|()| arguments.config(arguments.seed));
    saturated.workload = Some(Workload::Saturate);
    saturated.batch_size.get_or_insert(SATURATING_BATCH_SIZE);
    steady.workload = Some(Workload::Steady(arguments.rate.unwrap_or(STEADY_RATE)));
    let (mut fields, mut lines) = (serde_json::Map::new(), Vec::new());
    for (name, config) in [("tx_per_s", saturated), ("p50_ms", steady)] {
        let found = alea_sim::slowest(&config, arguments.seed, tries);
        let found =
            found.map_err(|it| Failure::failed(format!("a timing broke a promise: {it}")))?;
        let (crashed, attacked, timing) = (found.crashed, found.attacked, found.timing);
        let ratio = attacked / crashed;
        lines.push(format!(
            "{name:10}{attacked:.0} against {crashed:.0} with the same replicas crashed: {ratio:.2} times\n{:10}{timing}",
            ""
        ));
        let figures = json!({ "crashed": crashed, "attacked": attacked, "timing": timing });
        fields.insert(name.into(), figures);
    }
    match arguments.json {
        true => say(json!(fields)),
        false => say(lines.join("\n")),
    }
}
