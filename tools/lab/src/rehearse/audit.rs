//! What the log must be, from the confirmations alone.

use std::collections::{BTreeMap, BTreeSet};

use alea_command::failure::{Failure, Outcome};

#[derive(Default)]
pub struct Confirmed {
    /// Transactions by the position at which they were confirmed.
    placed: BTreeMap<usize, String>,
    /// Those whose clients were killed before they had an answer.
    doubtful: BTreeSet<String>,
}

impl Confirmed {
    pub fn add(&mut self, position: usize, line: String) -> Outcome {
        match self.placed.insert(position, line) {
            Some(_) => Err(Failure::failed(format!(
                "two transactions were confirmed at position {position}"
            ))),
            None => Ok(()),
        }
    }

    pub fn doubt(&mut self, line: String) {
        self.doubtful.insert(line);
    }

    pub fn len(&self) -> usize {
        self.placed.len()
    }

    /// A position that was confirmed to nobody may hold what was `read` there, if that is doubtful
    /// and nowhere else. Anything else there was ordered twice, or never sent.
    pub fn into_log(mut self, read: &str) -> Outcome<Vec<String>> {
        let end = self.placed.keys().last().map_or(0, |it| it + 1);
        let mut read = read.lines();
        let line = |position| {
            let doubtful = read.next().and_then(|line| self.doubtful.take(line));
            let unknown =
                || Failure::failed(format!("position {position} was confirmed to no client"));
            self.placed
                .remove(&position)
                .or(doubtful)
                .ok_or_else(unknown)
        };
        (0..end).map(line).collect()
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
        confirmed.doubt("?".into());
        confirmed.into_log("a\nb\n?\n?\n")
    }

    #[test]
    fn confirmations_must_fill_each_position_once() {
        assert_eq!(log(&[(1, "b"), (0, "a")]).unwrap(), ["a", "b"]);
        assert!(log(&[(0, "a"), (0, "b")]).is_err());
        assert!(log(&[(0, "a"), (2, "b")]).is_err());
        assert_eq!(log(&[(0, "a"), (1, "b"), (3, "c")]).unwrap()[2], "?");
        assert!(log(&[(0, "a"), (1, "b"), (4, "c")]).is_err());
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
