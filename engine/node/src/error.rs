//! Why a replica did not start, or stopped.

use std::path::Path;

/// Why a replica did not start, or stopped: a line for the cause and one for the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    message: String,
    configuration: bool,
}

impl Error {
    /// Whether the configuration is at fault, so that trying again unchanged is pointless.
    pub fn is_configuration(&self) -> bool {
        self.configuration
    }

    #[doc(hidden)]
    pub fn configuration(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            configuration: true,
        }
    }

    pub(crate) fn failure(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            configuration: false,
        }
    }

    pub(crate) fn of_log(directory: &Path, cause: &alea_log::Error) -> Self {
        use alea_log::Error::{AlreadyInitialised, Mismatch, NotInitialised, Version};
        Self {
            message: format!("{}: {cause}", directory.display()),
            configuration: matches!(
                cause,
                NotInitialised | AlreadyInitialised | Mismatch { .. } | Version(_)
            ),
        }
    }
}
