//! Parsers for the values of flags that several commands share.

use std::str::FromStr;
use std::time::Duration;

use alea_config::{parse_count, parse_size, parse_time};
use alea_wire::MemberId;
use alea_wire::limits::{BATCH_SIZE_MAX, PIPELINE_MAX, REPLICAS_MAX, TRANSACTION_BYTES_MAX};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

/// Short enough to add to any clock.
const TIME_MAX: Duration = Duration::from_secs(100_000_000);

/// A time of zero or more. A bare number is seconds.
pub fn seconds(text: &str) -> Result<Duration, String> {
    Some(parse_time(text)?)
        .filter(|time| *time <= TIME_MAX)
        .ok_or("give at most three years".into())
}

/// A time above zero.
pub fn positive_seconds(text: &str) -> Result<Duration, String> {
    Some(seconds(text)?)
        .filter(|time| !time.is_zero())
        .ok_or("give more than 0 seconds".into())
}

/// A parser of whole numbers from `least` to `most`.
pub fn number(least: usize, most: usize) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| {
        let number = whole(text).ok();
        let number = number.filter(|number| (least..=most).contains(number));
        number.ok_or(format!("give a whole number from {least} to {most}"))
    }
}

/// Any whole number that fits its type.
pub fn whole<T: TryFrom<u64>>(text: &str) -> Result<T, String> {
    T::try_from(parse_count(text)?).map_err(|_| "that is too large".into())
}

/// A size that a transaction may have: `250`, `1KiB`.
pub fn transaction_size(text: &str) -> Result<usize, String> {
    let size = Some(parse_size(text)?).filter(|&size| size <= TRANSACTION_BYTES_MAX as u64);
    size.map(|size| size as usize).ok_or(format!(
        "a transaction has at most {TRANSACTION_BYTES_MAX} bytes"
    ))
}

/// A number that may have a fraction or a prefix: `0.5`, `10k`.
pub fn fractional(text: &str) -> Option<f64> {
    // In lower case, this would read a minute as a million.
    let count = || parse_count(text).ok().filter(|_| !text.ends_with('m'));
    (text.trim().parse().ok()).or_else(|| Some(count()? as f64))
}

/// A rate: `0.5`, `10k`, `10k/s`.
pub fn per_second(text: &str) -> Option<f64> {
    fractional(text.to_uppercase().trim().trim_end_matches("/S"))
}

/// Megabits per second: `100`, `100Mbit`, `1G`, `2.5Gbps`. A bare number counts megabits.
pub fn megabits(least: usize) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| {
        let text = text.trim().trim_end_matches("/s");
        let number = ["bits", "bit", "bps"]
            .iter()
            .find_map(|unit| text.strip_suffix(unit));
        let count = whole::<usize>(number.unwrap_or(text)).ok();
        let in_bits = number.is_some() || text.ends_with(['m', 'M', 'g', 'G', 't', 'T']);
        let megabits = count.map(|count| if in_bits { count / 1_000_000 } else { count });
        (megabits.filter(|megabits| (least..=1_000_000).contains(megabits))).ok_or(format!(
            "give from {least} to 1000000 megabits per second, such as 100 or 10Gbit"
        ))
    }
}

/// A name that `T` knows in lower case, typed in any.
pub fn word<T: FromStr>(text: &str) -> Result<T, T::Err> {
    text.trim().to_lowercase().parse()
}

/// A parser of one of `names`, in any case. The help lists them.
pub fn one_of(names: impl Into<PossibleValuesParser>) -> impl TypedValueParser<Value = String> {
    OneOf(names.into())
}

#[derive(Clone)]
struct OneOf(PossibleValuesParser);

impl TypedValueParser for OneOf {
    type Value = String;

    fn parse_ref(
        &self,
        command: &clap::Command,
        flag: Option<&clap::Arg>,
        text: &std::ffi::OsStr,
    ) -> Result<String, clap::Error> {
        let name = text.to_string_lossy().trim().to_lowercase();
        self.0.parse(command, flag, name.into())
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        self.0.possible_values()
    }
}

/// A member's id.
pub fn member(text: &str) -> Result<MemberId, String> {
    whole(text).map(MemberId)
}

/// A cluster's size.
pub fn replicas(text: &str) -> Result<usize, String> {
    number(1, REPLICAS_MAX)(text)
}

/// The most transactions in a batch.
pub fn batch_size(text: &str) -> Result<usize, String> {
    number(1, BATCH_SIZE_MAX)(text)
}

/// The most batches that a replica has in flight.
pub fn pipeline(text: &str) -> Result<usize, String> {
    number(1, PIPELINE_MAX)(text)
}
