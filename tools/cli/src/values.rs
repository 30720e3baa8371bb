//! Parsers for the values of flags that several commands share.

use std::time::Duration;

use alea_wire::limits::{BATCH_SIZE_MAX, PIPELINE_MAX, REPLICAS_MAX};

const SECONDS_MAX: f64 = 1e8;

/// A time of zero or more seconds, perhaps with a fraction.
pub fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text
        .strip_suffix('s')
        .unwrap_or(text)
        .parse()
        .ok()
        .filter(|s| (0.0..=SECONDS_MAX).contains(s));
    seconds.map(Duration::from_secs_f64).ok_or(format!(
        "give seconds from 0 to {SECONDS_MAX}, such as 10 or 0.5"
    ))
}

pub fn positive_seconds(text: &str) -> Result<Duration, String> {
    Some(seconds(text)?)
        .filter(|time| !time.is_zero())
        .ok_or("give more than 0 seconds".into())
}

/// A parser of whole numbers from `least` to `most`.
pub fn number(least: usize, most: usize) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| {
        let number = text
            .parse()
            .ok()
            .filter(|number| (least..=most).contains(number));
        number.ok_or(format!("give a whole number from {least} to {most}"))
    }
}

pub fn replicas(text: &str) -> Result<usize, String> {
    number(1, REPLICAS_MAX)(text)
}

pub fn batch_size(text: &str) -> Result<usize, String> {
    number(1, BATCH_SIZE_MAX)(text)
}

pub fn pipeline(text: &str) -> Result<usize, String> {
    number(1, PIPELINE_MAX)(text)
}
