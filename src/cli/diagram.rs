//! Draws a repair, real or planned: who sends how much to whom, and how that compares to decoding.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::output::{BOLD, DIM, GOOD, paint};
use crate::code::Scheme;

const BAR_CELLS: usize = 30;
const EIGHTHS_PER_CELL: usize = 8;
const PARTIAL_CELLS: [&str; EIGHTHS_PER_CELL] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];

pub(super) struct Arrow {
    pub round: usize,
    pub from: usize,
    pub to: usize,
    pub amount: u64,
}

/// All amounts are in one unit, which `show` knows.
pub(super) struct Diagram {
    pub scheme: Scheme,
    pub arrows: Vec<Arrow>,
    pub rebuilt: u64,
    pub decode_each: u64,
    pub decode_once: u64,
    pub show: fn(u64) -> String,
}

impl Diagram {
    pub fn draw(&self) -> String {
        self.flows() + &self.bars()
    }

    /// One line for all who send the same amount to the same node.
    fn flows(&self) -> String {
        let mut rounds: BTreeMap<usize, BTreeMap<(usize, u64), Vec<usize>>> = BTreeMap::new();
        for arrow in &self.arrows {
            rounds
                .entry(arrow.round)
                .or_default()
                .entry((arrow.to, arrow.amount))
                .or_default()
                .push(arrow.from);
        }
        let groups = rounds.values().flat_map(BTreeMap::values);
        let width = groups
            .map(|senders| ranges(senders).len())
            .max()
            .unwrap_or(0);
        let mut text = String::new();
        for (round, flows) in rounds {
            let sent = self.arrows.iter().filter(|arrow| arrow.round == round);
            let total = (self.show)(sent.map(|arrow| arrow.amount).fold(0, u64::saturating_add));
            let title = match round {
                0 => "Phase 1, helpers to replacements".to_owned(),
                _ => format!("Phase 2, round {round}, between replacements"),
            };
            let _ = writeln!(text, "  {}: {total}", paint(BOLD, title));
            for ((to, amount), senders) in flows {
                let each = if senders.len() > 1 { " each" } else { "" };
                let label = format!(" {}{each} ", (self.show)(amount));
                let _ = writeln!(text, "    {:>width$} {label:─^20}▶ {to}", ranges(&senders));
            }
        }
        text
    }

    fn bars(&self) -> String {
        let moved = self
            .arrows
            .iter()
            .map(|arrow| arrow.amount)
            .fold(0, u64::saturating_add);
        let name = if self.scheme == Scheme::Trace {
            "trace repair"
        } else {
            "this repair"
        };
        let rows = [
            (name, moved, GOOD),
            ("decode each", self.decode_each, DIM),
            ("decode once", self.decode_once, DIM),
        ];
        let longest = moved.max(self.decode_each).max(self.decode_once).max(1) as f64;
        let mut text = format!("  {}\n", paint(BOLD, "Moved in all, and per byte rebuilt"));
        for (name, amount, style) in rows {
            let share = amount as f64 / longest;
            let eighths = (share * (BAR_CELLS * EIGHTHS_PER_CELL) as f64).round() as usize;
            let whole_cells = "█".repeat(eighths / EIGHTHS_PER_CELL);
            let bar = whole_cells + PARTIAL_CELLS[eighths % EIGHTHS_PER_CELL];
            let _ = writeln!(
                text,
                "    {name:<12} {} {:>10} {:>6.2}",
                paint(style, format!("{bar:<BAR_CELLS$}")),
                (self.show)(amount),
                amount as f64 / self.rebuilt.max(1) as f64
            );
        }
        text
    }
}

/// Such as "0-2, 4, 5, 7-13".
pub(super) fn ranges(nodes: &[usize]) -> String {
    let mut nodes = nodes.to_vec();
    nodes.sort_unstable();
    let runs = nodes
        .chunk_by(|a, b| a + 1 == *b)
        .flat_map(|run| match run {
            [first, _, .., last] => vec![format!("{first}-{last}")],
            _ => run.iter().map(usize::to_string).collect(),
        });
    runs.collect::<Vec<_>>().join(", ")
}
