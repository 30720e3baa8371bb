//! How a command ends badly: a message of one or two lines, and an exit status.

use std::fmt::Display;
use std::process::ExitCode;

use crate::terminal::note;

/// How a command, or a step of one, ends.
pub type Outcome<T = ()> = Result<T, Failure>;

/// A cause, perhaps a remedy, and the exit status that goes with them.
#[derive(Debug)]
pub struct Failure {
    message: String,
    status: u8,
}

impl Failure {
    /// The command was right, and did not succeed.
    pub fn failed(message: impl Display) -> Self {
        Self {
            message: message.to_string(),
            status: 1,
        }
    }

    /// The command, its configuration or its input is wrong.
    pub fn usage(message: impl Display) -> Self {
        Self {
            message: message.to_string(),
            status: 2,
        }
    }

    /// Whoever read the output has gone, as after `| head`. That ends a command quietly.
    pub fn output_closed() -> Self {
        Self {
            message: String::new(),
            status: 0,
        }
    }

    /// Whether this is [`Failure::output_closed`].
    pub fn is_output_closed(&self) -> bool {
        self.status == 0
    }

    /// Adds a second line.
    pub fn and(self, line: impl Display) -> Self {
        Self {
            message: format!("{}\n{line}", self.message),
            ..self
        }
    }

    /// Prints the message, and returns the exit status.
    pub fn report(self) -> ExitCode {
        if !self.is_output_closed() {
            note(format!("error: {}", self.message));
        }
        self.status.into()
    }
}

impl From<alea_config::ConfigError> for Failure {
    fn from(error: alea_config::ConfigError) -> Self {
        Self::usage(error)
    }
}

impl From<alea_engine::Error> for Failure {
    fn from(error: alea_engine::Error) -> Self {
        if error.is_configuration() {
            Self::usage(error)
        } else {
            Self::failed(error)
        }
    }
}

impl From<alea_client::Error> for Failure {
    fn from(error: alea_client::Error) -> Self {
        use alea_client::Error::*;
        match error {
            NoSuchReplica { .. } | TooLarge { .. } => Self::usage(error),
            Pruned { oldest, .. } => {
                Self::failed(error).and(format!("Read on with --from {oldest}."))
            }
            _ => Self::failed(error),
        }
    }
}

/// Turns an error of the system into a failure that says what was being done.
pub trait Context<T> {
    /// Puts `doing`, such as "cannot start", before the error.
    fn context(self, doing: &str) -> Outcome<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, doing: &str) -> Outcome<T> {
        self.map_err(|error| Failure::failed(format!("{doing}: {error}")))
    }
}
