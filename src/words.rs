//! Putting numbers into words.

use std::fmt::Display;

/// "1 file", "2 files".
pub(crate) fn count(number: impl Display, one: &str, many: &str) -> String {
    let number = number.to_string();
    format!("{number} {}", if number == "1" { one } else { many })
}

/// Such as "0-2, 4, 5, 7-13".
pub(crate) fn ranges(nodes: &[usize]) -> String {
    let mut nodes = nodes.to_vec();
    nodes.sort_unstable();
    nodes.dedup();
    let runs = nodes
        .chunk_by(|a, b| a + 1 == *b)
        .flat_map(|run| match run {
            [first, _, .., last] => vec![format!("{first}-{last}")],
            _ => run.iter().map(usize::to_string).collect(),
        });
    runs.collect::<Vec<_>>().join(", ")
}
