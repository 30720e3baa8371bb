//! Keeping lines that lie on each other visible, without moving any of them.
//!
//! A line that covers another is dashed, and the higher it lies in a pile, the shorter its dashes.
//! Markers are hollow, and one that covers another is larger.

pub type Pixel = (i32, i32);

/// Lines and markers that are at most this many pixels apart cover each other.
const NEAR: f64 = 4.0;

/// Each line's height in a pile: 0 if it covers no earlier line, or else one above those it does.
pub fn layers(lines: &[Vec<Pixel>]) -> Vec<i32> {
    let mut layers = Vec::new();
    for line in lines {
        let earlier = lines.iter().zip(&layers);
        let covered = earlier.filter(|(other, _)| runs_along(line, other));
        layers.push(covered.map(|(_, layer)| layer + 1).max().unwrap_or(0));
    }
    layers
}

/// How many of these lines have a marker at `pixel`.
pub fn markers_at(pixel: Pixel, lines: &[Vec<Pixel>]) -> usize {
    let is_near = |&other: &Pixel| distance(between(pixel, pixel, 0.0), other, other) <= NEAR;
    lines.iter().filter(|line| line.iter().any(is_near)).count()
}

/// Whether a segment of `line` stays near `other` for half its length. Crossing it hides nothing.
fn runs_along(line: &[Pixel], other: &[Pixel]) -> bool {
    let is_near = |at| (other.windows(2)).any(|ends| distance(at, ends[0], ends[1]) <= NEAR);
    line.windows(2).any(|ends| {
        let samples = (0..=8).map(|step| between(ends[0], ends[1], f64::from(step) / 8.0));
        samples.filter(|&at| is_near(at)).count() > 4
    })
}

fn between(from: Pixel, to: Pixel, part: f64) -> (f64, f64) {
    let along = |from: i32, to: i32| f64::from(from) + part * f64::from(to - from);
    (along(from.0, to.0), along(from.1, to.1))
}

/// From a point to the nearest point of a segment.
fn distance((x, y): (f64, f64), from: Pixel, to: Pixel) -> f64 {
    let (width, height) = (f64::from(to.0 - from.0), f64::from(to.1 - from.1));
    let shadow = (x - f64::from(from.0)) * width + (y - f64::from(from.1)) * height;
    let part = shadow / (width * width + height * height).max(1.0);
    let nearest = between(from, to, part.clamp(0.0, 1.0));
    (x - nearest.0).hypot(y - nearest.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_coincide_pile_up_and_lines_that_cross_do_not() {
        let (flat, steep) = (vec![(0, 50), (100, 50)], vec![(0, 0), (100, 100)]);
        let lines = [flat.clone(), steep, vec![(20, 52), (90, 51)], flat];
        assert_eq!(layers(&lines), [0, 0, 1, 2]);
        assert_eq!(markers_at((1, 49), &lines), 2);
    }
}
