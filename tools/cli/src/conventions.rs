//! What holds for the flags of every command, applied in one place so that none can miss it.
//!
//! A path may start with `~`, a word may be in any case, and `--config` is also `-c` and
//! `ALEA_CONFIG`. A path whose value is called `FILE` may be `-`, which its command must honour.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::quoted;
use alea_command::values;
use clap::builder::{PathBufValueParser, TypedValueParser, ValueParser};
use clap::error::ErrorKind;
use clap::{Arg, Command, Parser};
use tempfile::NamedTempFile;

const CONFIG_VARIABLE: &str = "ALEA_CONFIG";

/// Parses the process's command line.
pub fn parse<T: Parser>() -> Result<T, clap::Error> {
    let (command, typed) = (apply(T::command()), Vec::from_iter(std::env::args_os()));
    let attempt = |words| command.clone().try_get_matches_from(words);
    // The variable yields to a typed --config, and to any flag that rules one out.
    let matches = match with_variable(&command, &typed).map(attempt) {
        Some(Err(error)) if error.kind() == ErrorKind::ArgumentConflict => attempt(typed),
        Some(result) => result,
        None => attempt(typed),
    };
    T::from_arg_matches(&matches?)
}

/// Whether `path` stands for standard input or output.
pub fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}

/// No `--output` replaces a file.
pub fn must_be_new(output: &Path) -> Outcome {
    if output.exists() {
        return Err(Failure::usage(format!("{} exists", quoted(output)))
            .and("Name a new file with --output."));
    }
    Ok(())
}

/// A file that is to get the name `output` once it is whole, and the words for a failure to write it.
pub fn draft_of(output: &Path) -> Outcome<(NamedTempFile, String)> {
    let cannot_write = format!("cannot write {}", quoted(output));
    match NamedTempFile::new_in(output.parent().unwrap_or(Path::new("."))) {
        Ok(draft) => Ok((draft, cannot_write)),
        Err(cause) => Err(Failure::usage(format!("{cannot_write}: {}", cause.kind()))),
    }
}

/// Refuses two files to read that are both standard input.
pub fn one_reader_of_input(first: &Path, second: &Path) -> Outcome {
    if is_standard(first) && is_standard(second) {
        return Err(Failure::usage("standard input cannot be two files at once")
            .and("Give one of them as a path."));
    }
    Ok(())
}

/// Adds the conventions to a command and all below it.
pub fn apply(command: Command) -> Command {
    command.mut_args(flag).mut_subcommands(apply)
}

fn flag(mut flag: Arg) -> Arg {
    if flag.get_value_parser().type_id() == ValueParser::path_buf().type_id() {
        let is_file = (flag.get_value_names()).is_some_and(|names| names[0] == "FILE");
        flag = flag.value_parser(PathBufValueParser::new().try_map(move |p| path(p, is_file)));
    }
    match flag.get_long() {
        Some("config") => {
            let help = flag.get_help().map(ToString::to_string).unwrap_or_default();
            (flag.short('c')).help(format!("{help} [env: {CONFIG_VARIABLE}]"))
        }
        Some("cores") => flag.value_parser(values::word::<String>),
        _ if flag.get_action().takes_values() => flag.ignore_case(true),
        _ => flag,
    }
}

fn path(typed: PathBuf, is_file: bool) -> Result<PathBuf, String> {
    if is_standard(&typed) && !is_file {
        return Err("this is not one file, so it cannot be a stream; give a path".into());
    }
    alea_config::expand_home(&typed)
}

/// The command line with the variable as its `--config`, if it is set and the command takes one.
fn with_variable(mut command: &Command, typed: &[OsString]) -> Option<Vec<OsString>> {
    let value = std::env::var_os(CONFIG_VARIABLE).filter(|value| !value.is_empty())?;
    let mut flags_start = 1;
    while let Some(below) = (typed.get(flags_start)).and_then(|word| command.find_subcommand(word))
    {
        (command, flags_start) = (below, flags_start + 1);
    }
    (command.get_arguments()).find(|flag| flag.get_long() == Some("config"))?;
    let mut words = typed.to_vec();
    words.insert(
        flags_start,
        OsString::from_iter(["--config=".into(), value]),
    );
    Some(words)
}
