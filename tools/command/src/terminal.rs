//! Writing for people and pipes, without panicking when one closes.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use tokio::signal::unix::{SignalKind, signal};

use crate::failure::{Context, Failure, Outcome};

pub use alea_config::printable;

/// Writes a result to standard output.
pub fn write(bytes: &[u8]) -> Outcome {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Failure::output_closed()),
        result => result.context("cannot write the output"),
    }
}

/// Writes a last line to standard output. A reader that has gone does not change the exit status.
pub fn say(line: impl Display) -> Outcome {
    match write(format!("{line}\n").as_bytes()) {
        Err(failure) if failure.is_output_closed() => Ok(()),
        written => written,
    }
}

/// Writes a line of progress to standard error.
pub fn note(line: impl Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// A path as one word that can be pasted into a shell.
pub fn quoted(path: &Path) -> String {
    let text = printable(&path.to_string_lossy());
    let plain = text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/._-+:@".contains(&byte));
    if plain {
        text
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// `1234567` as `1,234,567`.
pub fn grouped(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

/// `1 replica`, `4 replicas`.
pub fn counted(count: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        grouped(count),
        if count == 1 { "" } else { "s" }
    )
}

/// Catches SIGINT and SIGTERM from now on. The future is ready at the first.
pub fn interruption() -> Outcome<impl Future<Output = ()>> {
    let catch = |kind| signal(kind).context("cannot catch signals");
    let mut interrupt = catch(SignalKind::interrupt())?;
    let mut terminate = catch(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_printed_path_is_one_inert_shell_word() {
        assert_eq!(quoted(Path::new("demo/client.toml")), "demo/client.toml");
        assert_eq!(quoted(Path::new("it's $HOME\n")), r"'it'\''s $HOME\n'");
    }
}
