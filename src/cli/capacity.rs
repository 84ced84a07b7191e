//! `mendfs plan SIZE…`: what some drives would hold under each sensible code.

use bytesize::ByteSize;
use serde::Serialize;

use super::output::{BOLD, paint};
use crate::error::{Result, fail};
use crate::format::{CHUNK_BYTES, ChunkFormat, PoolId};
use crate::layout::{MAX_POOL_NODES, bound};
use crate::words::count;

/// Wider codes need a larger field, in which trace repair saves little.
const MAX_WIDTH: usize = 16;
const MAX_PARITY: usize = 4;
/// A smaller number is far more likely a forgotten unit than a drive.
const MIN_DRIVE_BYTES: u64 = 1 << 20;

/// Some drives of one size.
#[derive(Clone, Copy)]
pub(super) struct Drives {
    count: usize,
    bytes: u64,
}

/// Reads "8TB", or "3x8TB".
pub(super) fn parse_drives(text: &str) -> std::result::Result<Drives, String> {
    let (count, size) = text.split_once(['x', 'X']).unwrap_or(("1", text));
    let count = (count.trim().parse().ok()).filter(|it| (1..=MAX_POOL_NODES).contains(it));
    let bytes = size.trim().parse().ok().map(|size: ByteSize| size.as_u64());
    let drives = count.zip(bytes.filter(|bytes| *bytes >= MIN_DRIVE_BYTES));
    let drives = drives.map(|(count, bytes)| Drives { count, bytes });
    drives.ok_or_else(|| "use a size with its unit, such as 8TB, or 3x8TB for three".into())
}

#[derive(Serialize)]
pub(super) struct Report {
    drive_bytes: Vec<u64>,
    codes: Vec<Holding>,
}

#[derive(Serialize)]
struct Holding {
    data: usize,
    parity: usize,
    /// Of files.
    usable_bytes: u64,
    /// Of the drives, because some are too much bigger than the others.
    unused_bytes: u64,
}

impl Report {
    pub fn new(drives: &[Drives]) -> Result<Self> {
        let sizes = drives.iter().flat_map(|it| vec![it.bytes; it.count]);
        let sizes: Vec<_> = sizes.collect();
        if !(2..=MAX_POOL_NODES).contains(&sizes.len()) {
            fail!("a pool has from 2 to {MAX_POOL_NODES} drives; give the size of each");
        }
        let widest = sizes.len().min(MAX_WIDTH);
        let parities = |data: usize| (1..=MAX_PARITY.min(widest - data)).map(move |it| (data, it));
        let codes = (1..widest).flat_map(parities);
        Ok(Self {
            codes: codes
                .map(|(data, parity)| Holding::new(&sizes, data, parity))
                .collect(),
            drive_bytes: sizes,
        })
    }

    pub fn render(&self) -> String {
        let si = |bytes| ByteSize(bytes).display().si().to_string();
        let total = self
            .drive_bytes
            .iter()
            .copied()
            .fold(0, u64::saturating_add);
        let drives = count(self.drive_bytes.len(), "drive", "drives");
        let parities = self.codes.iter().take_while(|code| code.data == 1);
        let heading: String = parities
            .map(|it| format!("  {:>9} ", format!("parity {}", it.parity)))
            .collect();
        let mut text = format!(
            "{drives}, {} in all. Any `parity` of them may be lost. They would hold:\n\n{}\n",
            si(total),
            paint(BOLD, format!("data{}", heading.trim_end()))
        );
        for row in self.codes.chunk_by(|one, next| one.data == next.data) {
            let cell = |code: &Holding| {
                let mark = if code.leaves_much_of(total) { '*' } else { ' ' };
                format!("  {:>9}{mark}", si(code.usable_bytes))
            };
            let cells: String = row.iter().map(cell).collect();
            text += &format!("{:>4}{}\n", row[0].data, cells.trim_end());
        }
        if self.codes.iter().any(|code| code.leaves_much_of(total)) {
            text += "\n* leaves part of the biggest drives unused.\n";
        }
        text + "With more drives than data + parity, the pool can rebuild a lost one on the others.\n"
    }
}

impl Holding {
    fn new(sizes: &[u64], data: usize, parity: usize) -> Self {
        let column = u128::from(bound(sizes.iter().copied(), data + parity));
        let chunk = ChunkFormat::new(PoolId([0; _]), data, parity).full_len();
        let total: u128 = sizes.iter().copied().map(u128::from).sum();
        let narrow = |bytes: u128| bytes.try_into().unwrap_or(u64::MAX);
        Self {
            data,
            parity,
            usable_bytes: narrow(column * (data * CHUNK_BYTES) as u128 / chunk as u128),
            unused_bytes: narrow(total - column * (data + parity) as u128),
        }
    }

    fn leaves_much_of(&self, total: u64) -> bool {
        self.unused_bytes > total / 1000
    }
}
