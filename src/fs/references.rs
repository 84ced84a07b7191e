//! How often the kernel has been given each inode, and has not forgotten it.
//!
//! The kernel may hold tens of millions. Their numbers come in runs, so this takes about a byte for each.

use std::collections::HashMap;

use crate::format::Ino;

const PER_PAGE: u64 = 32;

#[derive(Default)]
pub(super) struct References {
    /// No page is all zeros.
    pages: HashMap<u64, [u8; PER_PAGE as usize]>,
    /// What is too much for a byte.
    excess: HashMap<Ino, u64>,
}

impl References {
    pub fn get(&self, ino: Ino) -> u64 {
        let page = self.pages.get(&(ino.0 / PER_PAGE));
        match page.map_or(0, |page| page[(ino.0 % PER_PAGE) as usize]) {
            u8::MAX => u64::from(u8::MAX) + self.excess.get(&ino).unwrap_or(&0),
            count => count.into(),
        }
    }

    /// Those with a count above 0, in no order.
    pub fn inodes(&self) -> impl Iterator<Item = Ino> {
        self.pages.iter().flat_map(|(number, page)| {
            let counted = (0..PER_PAGE).filter(|at| page[*at as usize] > 0);
            counted.map(move |at| Ino(number * PER_PAGE + at))
        })
    }

    pub fn set(&mut self, ino: Ino, count: u64) {
        let small = count.try_into().unwrap_or(u8::MAX);
        match count - u64::from(small) {
            0 => self.excess.remove(&ino),
            excess => self.excess.insert(ino, excess),
        };
        let page = self.pages.entry(ino.0 / PER_PAGE).or_default();
        page[(ino.0 % PER_PAGE) as usize] = small;
        if page.iter().all(|count| *count == 0) {
            self.pages.remove(&(ino.0 / PER_PAGE));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_of_any_size_are_kept_apart_and_leave_nothing_behind() {
        let mut references = References::default();
        let counts = [1, 254, 255, 256, u64::MAX, 255, 0];
        for step in 0..counts.len() {
            let count_of = |ino: u64| counts[(ino as usize + step) % counts.len()];
            (0..70).for_each(|ino| references.set(Ino(ino), count_of(ino)));
            (0..70).for_each(|ino| assert_eq!(references.get(Ino(ino)), count_of(ino)));
        }
        (0..70).for_each(|ino| references.set(Ino(ino), 0));
        assert!(references.pages.is_empty() && references.excess.is_empty());
    }
}
