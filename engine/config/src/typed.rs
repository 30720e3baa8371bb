//! Sizes, counts, times, switches and paths, as people type them.
//!
//! No error repeats the text, which may be a secret pasted in the wrong place.

use std::path::{Path, PathBuf};
use std::time::Duration;

/// The letters of the powers of 1000, or with an `i` of 1024.
const PREFIXES: [&str; 4] = ["K", "M", "G", "T"];
const COMMA: &str = "a comma may mean a fraction or thousands here; write 1.5 or 1500";

/// Reads a number of bytes: `4096`, `1.5GiB`, `512Mi`, `2 gb`, `10G`.
///
/// A unit with an `i` is a power of 1024, and one without is a power of 1000. A part of a byte is
/// dropped.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim().to_ascii_uppercase();
    let number = ["BYTES", "BYTE", "B"]
        .iter()
        .find_map(|unit| text.strip_suffix(unit));
    let expected = "a size is a number of bytes, perhaps with a unit, such as 64MiB or 1.5GB";
    scaled(number.unwrap_or(&text), expected).map(|(bytes, _)| bytes)
}

/// Reads a whole number: `250`, `1_000`, `1,000`, `10k`, `1.5M`, `1e6`, `16Ki`.
pub fn parse_count(text: &str) -> Result<u64, String> {
    let expected = "a count is a whole number, such as 250, 1_000 or 10k";
    match scaled(&text.to_ascii_uppercase(), expected)? {
        (count, true) => Ok(count),
        (_, false) => Err(expected.into()),
    }
}

/// Reads a time: `10`, `0.5`, `500ms`, `1m`, `2 hours`, `1h30m`. A bare number is seconds.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    if text.contains(',') {
        return Err(COMMA.into());
    }
    let text = text.trim().to_lowercase().replace('_', "");
    let time = match text.strip_suffix('s').unwrap_or(&text).trim_end().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&text).ok(),
    };
    time.ok_or_else(|| "a time is seconds, or has a unit, such as 10, 500ms, 1m or 2h".into())
}

/// Reads `1` or `0`, `true` or `false`, `yes` or `no`, `on` or `off`, in any case.
pub fn parse_switch(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "1" | "true" | "yes" | "on" => Ok(true),
        "0" | "false" | "no" | "off" => Ok(false),
        _ => Err("a switch is true or false, 1 or 0, yes or no, on or off".into()),
    }
}

/// Replaces a leading `~` with the home directory, as a shell would have.
pub fn expand_home(path: &Path) -> Result<PathBuf, String> {
    let Ok(rest) = path.strip_prefix("~") else {
        let mut parts = path.iter();
        let first = Path::new(parts.next().unwrap_or_default());
        let names_a_user = first.to_string_lossy().starts_with('~') && parts.next().is_some();
        return match names_a_user && !first.exists() {
            true => Err("only your own home is known, as ~/; write the full path".into()),
            false => Ok(path.into()),
        };
    };
    let home = std::env::home_dir().filter(|home| home.is_absolute());
    let home = home.ok_or("~ has no meaning without HOME; write the full path")?;
    Ok(home.iter().chain(rest).collect())
}

/// Writes a size exactly, in the largest binary unit that divides it.
pub fn format_size(bytes: u64) -> String {
    let power = (1..=PREFIXES.len()).rfind(|power| bytes.trailing_zeros() as usize >= 10 * power);
    match power.filter(|_| bytes > 0) {
        Some(power) => format!("{}{}iB", bytes >> (10 * power), PREFIXES[power - 1]),
        None => format!("{bytes}B"),
    }
}

/// The whole part of a number with a prefix in upper case, and whether that is all of it.
///
/// It counts in integers, because a position or a seed has more digits than a float.
fn scaled(text: &str, expected: &str) -> Result<(u64, bool), String> {
    let text = text.trim();
    let (rest, base) = text.strip_suffix('I').map_or((text, 1000), |r| (r, 1024));
    let prefixed = (1..).zip(PREFIXES).find_map(|(power, prefix)| {
        Some((
            rest.strip_suffix(prefix)?.trim_end(),
            u128::pow(base, power),
        ))
    });
    let (number, scale) = prefixed.unwrap_or((text, 1));
    let number = number.strip_prefix('+').unwrap_or(number).replace('_', "");
    let mut groups = number.split(',');
    let in_thousands = (groups.next()).is_some_and(|first| (1..=3).contains(&first.len()))
        && groups.all(|group| group.len() == 3);
    if number.contains(',') && !(in_thousands && scale == 1) {
        return Err(COMMA.into());
    }
    // Some write a thousand as 1.000, so a fraction needs something to multiply it.
    if number.contains('.') && !number.contains('E') && scale == 1 {
        return Err(expected.into());
    }
    multiply(&number.replace(',', ""), scale).ok_or_else(|| expected.into())
}

fn multiply(number: &str, scale: u128) -> Option<(u64, bool)> {
    let (mantissa, exponent) = number.split_once('E').unwrap_or((number, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{fraction}");
    let digits = Some(digits).filter(|digits| !digits.starts_with('+'))?;
    let product = (digits.parse::<u128>().ok()?.checked_mul(scale)?)
        .checked_mul(10u128.checked_pow(exponent.parse().ok()?)?)?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    let exact = product.is_multiple_of(divisor);
    Some(((product / divisor).try_into().ok()?, exact))
}

/// Keeps a token from being pasted in place of its hash, which is public.
pub(crate) const TOKEN_PREFIX: &str = "alea_";

/// Whether `text` has the form of a key or a token. Given in place of its file's name, it would come
/// back in a "cannot read" error.
pub fn is_secret(text: &str) -> bool {
    let digits = text.trim().trim_start_matches(TOKEN_PREFIX);
    digits.len() >= 64 && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_back_and_ambiguous_ones_are_refused() {
        for bytes in [0, 1, 1000, 1024, 64 << 20, (1 << 30) + 1, 1 << 60, u64::MAX] {
            assert_eq!(parse_size(&format_size(bytes)), Ok(bytes));
        }
        for (text, bytes) in [
            (" 2 gb", 2_000_000_000),
            ("4096", 4096),
            ("1.5GiB", 3 << 29),
            ("0.1KiB", 102),
            ("10G", 10_000_000_000),
            ("512Mi", 512 << 20),
            ("1_000 bytes", 1000),
            ("1,048,576", 1 << 20),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "MiB", "1,5GiB", "1,500MB", "1.000", "-1", "1i", "1e99"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert!(parse_size("99999999999TiB").is_err());
    }

    #[test]
    fn counts_are_exact_and_whole() {
        for (text, count) in [
            ("10k", 10_000),
            ("1_000", 1000),
            ("1,000", 1000),
            (" 1.5M ", 1_500_000),
            ("2.5e3", 2500),
            ("16Ki", 16_384),
            ("+7", 7),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(parse_count(text), Ok(count), "{text}");
        }
        for text in ["", "k", ".k", "1.5", "1.000", "1.0005k", "4,7", "1kB", "é"] {
            assert!(parse_count(text).is_err(), "{text}");
        }
        assert!(parse_count("18446744073709551616").is_err());
    }

    #[test]
    fn times_have_units_or_are_seconds() {
        for (text, milliseconds) in [
            ("10", 10_000),
            (".5s", 500),
            ("500ms", 500),
            ("1m", 60_000),
            ("1M", 60_000),
            ("1.5 min", 90_000),
            ("1h30m", 5_400_000),
            ("1_000", 1_000_000),
        ] {
            let time = Duration::from_millis(milliseconds);
            assert_eq!(parse_time(text), Ok(time), "{text}");
        }
        for text in ["", "s", "-1", "nan", "inf", "1,500", "1:30", "1e99"] {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }

    #[test]
    fn switches_are_words_or_digits() {
        assert_eq!(
            ["1", "True", " YES", "on"].map(parse_switch),
            [true; 4].map(Ok)
        );
        assert_eq!(
            ["0", "false", "No", "OFF"].map(parse_switch),
            [false; 4].map(Ok)
        );
        assert!(parse_switch("2").is_err());
    }

    #[test]
    fn only_a_leading_tilde_is_the_home() {
        let expand = |text| expand_home(Path::new(text));
        let home = std::env::home_dir().unwrap();
        assert_eq!(expand("~/x"), Ok(home.join("x")));
        assert_eq!(expand("~"), Ok(home));
        for text in ["./~/x", "a/~", "~draft.txt"] {
            assert_eq!(expand(text), Ok(text.into()));
        }
        assert!(expand("~nobody/x").is_err());
    }
}
