//! One page of the metadata's B-tree, as it is stored.

use serde::{Deserialize, Serialize};

use super::{DecodeError, frame};

pub(crate) const PAGE_BYTES: usize = 4096;

/// Writers may be waiting for the checkpoint, so pages get the fastest level whatever files get.
const LEVEL: i32 = 1;
/// Follows a frame. No plain page ends in it.
const FRAME_MARK: u8 = 0;

/// How pages are written. Both forms are always read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum PageForm {
    /// Without its trailing zeros.
    #[default]
    Plain,
    /// As a frame, where that is shorter.
    Compressed,
}

/// What is stored of a whole page. It is empty for a page of zeros.
pub(crate) fn pack(mut page: Vec<u8>, form: PageForm) -> Vec<u8> {
    let used = page.iter().rposition(|byte| *byte != 0);
    let used = used.map_or(0, |last| last + 1);
    if form == PageForm::Compressed
        && let Some(mut frame) = frame::pack(&page, LEVEL, used.saturating_sub(2))
    {
        frame.push(FRAME_MARK);
        return frame;
    }
    page.truncate(used);
    page
}

pub(crate) fn unpack(mut stored: Vec<u8>) -> Result<Vec<u8>, DecodeError> {
    if let Some(frame) = stored.strip_suffix(&[FRAME_MARK]) {
        let mut page = vec![0; PAGE_BYTES];
        return frame::unpack(frame, &mut page).map(|()| page);
    }
    stored.resize(PAGE_BYTES, 0);
    Ok(stored)
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn every_page_comes_back_and_compressing_makes_none_longer() {
        let mut noise = vec![0; PAGE_BYTES];
        rand::rngs::SmallRng::seed_from_u64(1).fill_bytes(&mut noise);
        let text = &include_bytes!("chunk.rs")[..PAGE_BYTES];
        for source in [&noise, text, &[7; PAGE_BYTES]] {
            for used in (0..64).chain([1000, PAGE_BYTES - 1, PAGE_BYTES]) {
                let mut page = source[..used].to_vec();
                page.resize(PAGE_BYTES, 0);
                let [plain, compressed] =
                    [PageForm::Plain, PageForm::Compressed].map(|form| pack(page.clone(), form));
                assert!(compressed.len() <= plain.len() && plain.len() <= used);
                assert!(source == noise || used < 1000 || compressed.len() < used * 2 / 3);
                assert_eq!(unpack(plain).as_ref(), Ok(&page));
                assert_eq!(unpack(compressed), Ok(page));
            }
        }
    }

    #[test]
    fn what_is_marked_as_a_frame_and_is_none_is_damaged() {
        assert!(unpack(vec![FRAME_MARK]).is_err());
        assert!(unpack(vec![1, 2, 3, FRAME_MARK]).is_err());
    }
}
