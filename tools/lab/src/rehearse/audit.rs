//! What the log must be, from the confirmations alone.

use std::collections::BTreeMap;

use alea_command::failure::{Failure, Outcome};

/// Transactions by the position at which they were confirmed.
#[derive(Default)]
pub struct Confirmed(BTreeMap<usize, String>);

impl Confirmed {
    pub fn add(&mut self, position: usize, line: String) -> Outcome {
        match self.0.insert(position, line) {
            Some(_) => Err(Failure::failed(format!(
                "two transactions were confirmed at position {position}"
            ))),
            None => Ok(()),
        }
    }

    /// Everything sent was confirmed, so a gap is a transaction that was ordered twice.
    pub fn into_log(self) -> Outcome<Vec<String>> {
        match (0..self.0.len()).find(|position| !self.0.contains_key(position)) {
            Some(gap) => Err(Failure::failed(format!(
                "position {gap} was confirmed to no client"
            ))),
            None => Ok(self.0.into_values().collect()),
        }
    }
}

/// Checks that what `reader` printed, starting at position `from`, is exactly `expected`.
pub fn compare(reader: &str, from: usize, printed: &str, expected: &[String]) -> Outcome {
    let printed = Vec::from_iter(printed.lines());
    let differs = |&at: &usize| printed.get(at).copied() != expected.get(at).map(String::as_str);
    match (0..printed.len().max(expected.len())).find(differs) {
        Some(at) => Err(Failure::failed(format!(
            "{reader} differs from what was confirmed, at position {}",
            from + at
        ))),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn log(confirmations: &[(usize, &str)]) -> Outcome<Vec<String>> {
        let mut confirmed = Confirmed::default();
        for &(position, line) in confirmations {
            confirmed.add(position, line.into())?;
        }
        confirmed.into_log()
    }

    #[test]
    fn confirmations_must_fill_each_position_once() {
        assert_eq!(log(&[(1, "b"), (0, "a")]).unwrap(), ["a", "b"]);
        assert!(log(&[(0, "a"), (0, "b")]).is_err());
        assert!(log(&[(0, "a"), (2, "b")]).is_err());
    }

    #[test]
    fn a_log_that_is_shorter_longer_or_in_another_order_is_refused() {
        let expected = log(&[(0, "a"), (1, "b")]).unwrap();
        assert!(compare("it", 0, "a\nb\n", &expected).is_ok());
        for printed in ["a\n", "a\nb\nb\n", "b\na\n"] {
            assert!(compare("it", 0, printed, &expected).is_err(), "{printed}");
        }
    }
}
