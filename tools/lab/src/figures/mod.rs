//! `alea figures`: the evaluation of the Alea-BFT paper, repeated in the simulator.

mod calibrate;
mod claims;
mod experiments;
mod lines;
mod machine;
mod measure;
mod page;

use std::fs;
use std::path::PathBuf;

use alea_command::failure::{Context, Outcome};
use alea_command::terminal::{note, quoted, say};
use alea_command::values;
use alea_sim::CpuCosts;

/// Costs that are measured anew can move a result by a third, and so hide what a change did.
const RECORDED_COSTS: CpuCosts = CpuCosts::ZEN_4;

/// Compare Alea with HoneyBadgerBFT, Dumbo1 and Dumbo2, and plot the results
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea figures --quick        clusters of up to 16 replicas
  alea figures --output out   up to 128 replicas for messages, and 64 for the rest
  alea figures --calibrate    how well the simulator predicts real processes here

The figures are simulated. They use recorded CPU costs, and so are the same on every run, unless
you give --measure-costs.")]
pub struct Arguments {
    /// Where to write the CSV and SVG files and report.html
    #[arg(long, value_name = "D", default_value = "alea-figures")]
    output: PathBuf,
    /// Stop at 16 replicas
    #[arg(long, conflicts_with = "replicas_max")]
    quick: bool,
    /// The largest cluster. Only messages and sigma are measured beyond 64
    #[arg(long, value_name = "N", default_value = "128", value_parser = values::number(4, 128))]
    replicas_max: usize,
    /// Run only these experiments
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = values::one_of(experiments::ALL.map(|each| each.0)))]
    only: Vec<String>,
    /// What each replica can send
    #[arg(long, value_name = "MBIT_PER_S", default_value = "1000", value_parser = values::megabits(10))]
    bandwidth: usize,
    /// Measure this machine's CPU costs first [default: those recorded on a Zen 4 core]
    #[arg(long)]
    measure_costs: bool,
    /// Run `alea bench` at N = 4 and 7, and print it beside the simulator's prediction
    #[arg(long, conflicts_with_all = ["output", "quick", "replicas_max", "only", "bandwidth"])]
    calibrate: bool,
}

pub fn execute(arguments: Arguments) -> Outcome {
    if arguments.calibrate {
        return calibrate::execute();
    }
    let output = &arguments.output;
    let cannot_write = format!("cannot write to {}", quoted(output));
    fs::create_dir_all(output).context(&cannot_write)?;
    let mut cpu = RECORDED_COSTS;
    if arguments.measure_costs {
        note("measuring this machine's CPU costs");
        cpu = machine::measure()?.0;
    }
    let setup = experiments::Setup {
        cpu,
        megabits: arguments.bandwidth,
        replicas_max: if arguments.quick {
            16
        } else {
            arguments.replicas_max
        },
        known: Default::default(),
    };
    let (mut figures, report) = (Vec::new(), output.join("report.html"));
    for (name, experiment) in experiments::ALL {
        if !arguments.only.is_empty() && !arguments.only.iter().any(|only| only == name) {
            continue;
        }
        for figure in experiment(&setup)? {
            for (extension, text) in [("csv", &figure.csv), ("svg", &figure.svg)] {
                fs::write(output.join(&figure.name).with_extension(extension), text)
                    .context(&cannot_write)?;
            }
            figures.push(figure);
        }
        // What is done so far survives Ctrl-C.
        fs::write(&report, page::html(&setup, &figures)).context(&cannot_write)?;
    }
    say(quoted(&report))
}
