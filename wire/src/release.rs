//! Which release a process is. Every frame says so, in a place that no wire version moves.

use rkyv::{Archive, Deserialize, Serialize};
use std::fmt;

/// A release's major, minor and patch numbers.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Release(pub [u8; 3]);

impl Release {
    /// This one.
    pub const THIS: Self = Self([
        number(env!("CARGO_PKG_VERSION_MAJOR")),
        number(env!("CARGO_PKG_VERSION_MINOR")),
        number(env!("CARGO_PKG_VERSION_PATCH")),
    ]);

    /// The first release left these bytes zero.
    pub(crate) fn in_frame(bytes: [u8; 3]) -> Self {
        Self(if bytes == [0; 3] { [0, 1, 0] } else { bytes })
    }
}

const fn number(text: &str) -> u8 {
    match u8::from_str_radix(text, 10) {
        Ok(number) => number,
        Err(_) => panic!("each part of a release's number must fit in a byte"),
    }
}

impl fmt::Display for Release {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [major, minor, patch] = self.0;
        write!(formatter, "{major}.{minor}.{patch}")
    }
}
