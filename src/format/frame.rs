//! A frame: a short stretch of a file, or a page of metadata, compressed by itself with zstd.

use std::cell::RefCell;

use zstd::zstd_safe::{CCtx, CParameter, DCtx};

use super::DecodeError;

/// No frame holds more than this. It bounds what any read unpacks, and the memory for that.
pub(crate) const MAX_FRAME_BYTES: u32 = 128 << 10;

thread_local! {
    // Making a context costs as much as a small frame does.
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// The frame of `bytes`, unless it would be longer than `at_most`.
pub(crate) fn pack(bytes: &[u8], level: i32, at_most: usize) -> Option<Vec<u8>> {
    let mut frame = Vec::with_capacity(zstd::zstd_safe::compress_bound(bytes.len()));
    let len = COMPRESSOR.with_borrow_mut(|context| {
        context.set_parameter(CParameter::CompressionLevel(level))?;
        context.set_parameter(CParameter::ChecksumFlag(true))?;
        context.compress2(&mut frame, bytes)
    });
    len.is_ok_and(|len| len <= at_most).then_some(frame)
}

/// Fills `out`, which must be just as long as what `frame` holds. Unpacking at one go keeps no
/// window, so nothing that a frame claims can make this allocate.
pub(crate) fn unpack(frame: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
    match DECOMPRESSOR.with_borrow_mut(|context| context.decompress(out, frame)) {
        Ok(len) if len == out.len() => Ok(()),
        _ => Err(DecodeError::Damaged("compressed frame")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text() -> Vec<u8> {
        let line = |number| format!("line {number} of a dull file\n").into_bytes();
        (0..200).flat_map(line).collect()
    }

    #[test]
    fn a_damaged_frame_gives_its_own_bytes_or_none() {
        let text = text();
        let good = pack(&text, 3, text.len()).unwrap();
        let mut out = vec![0; text.len()];
        assert_eq!(unpack(&good, &mut out), Ok(()));
        assert!(out == text);
        for bit in 0..good.len() * 8 {
            let mut frame = good.clone();
            frame[bit / 8] ^= 1 << (bit % 8);
            assert!(unpack(&frame, &mut out).is_err() || out == text, "{bit}");
            assert!(unpack(&good[..bit / 8], &mut out).is_err(), "{bit}");
        }
    }

    #[test]
    fn a_frame_that_holds_more_or_less_than_it_should_is_damaged() {
        let bomb = pack(&vec![0; 64 << 20], 1, usize::MAX).unwrap();
        assert!(unpack(&bomb, &mut [0; 4096]).is_err());
        let short = pack(&[0; 4095], 1, usize::MAX).unwrap();
        assert!(unpack(&short, &mut [0; 4096]).is_err());
    }
}
