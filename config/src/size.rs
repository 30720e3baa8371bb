//! Sizes in bytes, as people write them.

const UNITS: [(&str, u64); 9] = [
    ("TiB", 1 << 40),
    ("GiB", 1 << 30),
    ("MiB", 1 << 20),
    ("KiB", 1 << 10),
    ("TB", 1_000_000_000_000),
    ("GB", 1_000_000_000),
    ("MB", 1_000_000),
    ("kB", 1_000),
    ("B", 1),
];

/// Reads a whole number with an optional unit in any case: `4096`, `64MiB`, `2 GB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let (digits, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    let unit = if unit.is_empty() {
        "B"
    } else {
        unit.trim_start()
    };
    let scale = UNITS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(unit));
    scale
        .and_then(|(_, scale)| digits.parse::<u64>().ok()?.checked_mul(*scale))
        .ok_or_else(|| {
            "a size is a whole number of bytes, KiB, MiB, GiB or TiB, such as 64MiB".into()
        })
}

/// Writes a size exactly, in the largest binary unit that divides it.
pub fn format_size(bytes: u64) -> String {
    let unit = UNITS[..4]
        .iter()
        .find(|(_, scale)| bytes > 0 && bytes.is_multiple_of(*scale));
    unit.map_or(format!("{bytes}B"), |(name, scale)| {
        format!("{}{name}", bytes / scale)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_back_and_ambiguous_ones_are_refused() {
        for bytes in [0, 1, 1000, 1024, 64 << 20, (1 << 30) + 1, u64::MAX] {
            assert_eq!(parse_size(&format_size(bytes)), Ok(bytes));
        }
        assert_eq!(parse_size(" 2 gb"), Ok(2_000_000_000));
        assert_eq!(parse_size("4096"), Ok(4096));
        for text in ["", "MiB", "64M", "1.5GiB", "1,000", "-1", "99999999999TiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
