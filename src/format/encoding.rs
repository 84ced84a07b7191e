//! Turns values into stored bytes and back. The only module that knows bincode.
//!
//! A structure that stands alone on disk is *wrapped*: it gets a magic number, a version, feature
//! flags and a checksum. A value inside one is merely *encoded*.

use serde::Serialize;
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_64;

const NO_FEATURES: u32 = 0;
pub(crate) const HEADER_LEN: usize = 8 + 2 + 4;
pub(crate) const CHECKSUM_LEN: usize = 8;

/// A structure that stands alone on disk.
pub(crate) trait Wrapped: Serialize + DeserializeOwned {
    const MAGIC: [u8; 8];
    /// What to call it in an error.
    const NAME: &'static str;
    /// Raise it with any change to how this structure, or a value inside it, is encoded.
    const VERSION: u16;

    /// Decodes what an earlier release wrote, and converts it.
    fn from_older(version: u16, _encoded: &[u8]) -> Result<Self, DecodeError> {
        Err(DecodeError::Version(Self::NAME, version))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error("the {0} is damaged")]
    Damaged(&'static str),
    #[error("the {0} has format version {1}, which this mendfs does not know; upgrade mendfs")]
    Version(&'static str, u16),
    #[error("the {0} needs features {1:#x}, which this mendfs does not have; upgrade mendfs")]
    Features(&'static str, u32),
}

impl DecodeError {
    /// Whether the bytes are sound, but a later release wrote them. They must not be overwritten.
    pub fn is_from_newer_release(&self) -> bool {
        !matches!(self, Self::Damaged(_))
    }
}

pub(crate) fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(64);
    encode_onto(value, &mut bytes);
    bytes
}

fn encode_onto<T: Serialize>(value: &T, bytes: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, bytes, bincode::config::standard())
        .expect("plain data always encodes into memory");
}

pub(crate) fn decode<T: DeserializeOwned>(
    bytes: &[u8],
    name: &'static str,
) -> Result<T, DecodeError> {
    // A length read from the input is allocated before its bytes are, so tie the limit to the
    // input's size. Bincode counts every integer at its full width, up to eight times its varint.
    let value = match bytes.len() {
        0..0x1_0000 => decode_within::<T, { 1 << 20 }>(bytes),
        0x1_0000..0x40_0000 => decode_within::<T, { 1 << 26 }>(bytes),
        _ => decode_within::<T, { 1 << 30 }>(bytes),
    };
    value.ok_or(DecodeError::Damaged(name))
}

/// Decodes only the first fields of a structure. They must be of fixed size. Returns the rest too.
pub(super) fn decode_start<T: DeserializeOwned + Copy>(bytes: &[u8]) -> Option<(T, &[u8])> {
    let decoded = bincode::serde::decode_from_slice(bytes, bincode::config::standard());
    decoded.ok().map(|(value, used)| (value, &bytes[used..]))
}

fn decode_within<T: DeserializeOwned, const LIMIT: usize>(bytes: &[u8]) -> Option<T> {
    let config = bincode::config::standard().with_limit::<LIMIT>();
    let (value, used) = bincode::serde::decode_from_slice(bytes, config).ok()?;
    (used == bytes.len()).then_some(value)
}

pub(crate) fn wrap<T: Wrapped>(value: &T) -> Vec<u8> {
    wrap_as(T::MAGIC, T::VERSION, value)
}

pub(super) fn wrap_as(magic: [u8; 8], version: u16, value: &impl Serialize) -> Vec<u8> {
    let mut bytes = magic.to_vec();
    bytes.extend(version.to_le_bytes());
    bytes.extend(NO_FEATURES.to_le_bytes());
    encode_onto(value, &mut bytes);
    append_checksum(&mut bytes);
    bytes
}

pub(crate) fn append_checksum(bytes: &mut Vec<u8>) {
    bytes.extend(XxHash3_64::oneshot(bytes).to_le_bytes());
}

/// The version that wrapped bytes claim. Only unwrapping verifies it.
pub(super) fn version_of(bytes: &[u8]) -> Option<u16> {
    let [_magic @ .., v0, v1, _, _, _, _] = *bytes.first_chunk::<HEADER_LEN>()?;
    Some(u16::from_le_bytes([v0, v1]))
}

pub(crate) fn unwrap<T: Wrapped>(bytes: &[u8]) -> Result<T, DecodeError> {
    match unwrap_as(T::MAGIC, T::VERSION, T::NAME, bytes)? {
        (version, body) if version == T::VERSION => decode(body, T::NAME),
        (version, body) => T::from_older(version, body),
    }
}

/// The version, which is no later than `newest_version`, and the encoded structure.
pub(super) fn unwrap_as<'a>(
    expected_magic: [u8; 8],
    newest_version: u16,
    name: &'static str,
    bytes: &'a [u8],
) -> Result<(u16, &'a [u8]), DecodeError> {
    let damaged = || DecodeError::Damaged(name);
    let (covered, checksum) = bytes
        .split_last_chunk::<CHECKSUM_LEN>()
        .ok_or_else(damaged)?;
    let (header, body) = covered
        .split_first_chunk::<HEADER_LEN>()
        .ok_or_else(damaged)?;
    let [magic @ .., v0, v1, f0, f1, f2, f3] = *header;
    if magic != expected_magic || XxHash3_64::oneshot(covered).to_le_bytes() != *checksum {
        return Err(damaged());
    }
    let version = u16::from_le_bytes([v0, v1]);
    let features = u32::from_le_bytes([f0, f1, f2, f3]);
    if !(1..=newest_version).contains(&version) {
        Err(DecodeError::Version(name, version))
    } else if features != NO_FEATURES {
        Err(DecodeError::Features(name, features))
    } else {
        Ok((version, body))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    struct Sample {
        small: u64,
        large: u32,
        signed: i64,
        text: Option<String>,
    }

    impl Wrapped for Sample {
        const MAGIC: [u8; 8] = *b"mendTEST";
        const NAME: &'static str = "sample";
        const VERSION: u16 = 1;
    }

    fn sample() -> Sample {
        Sample {
            small: 7,
            large: 70_000,
            signed: -2,
            text: Some("hi".into()),
        }
    }

    fn with_byte(at: usize, byte: u8) -> Vec<u8> {
        let mut bytes = wrap(&sample());
        bytes.truncate(bytes.len() - CHECKSUM_LEN);
        bytes[at] = byte;
        append_checksum(&mut bytes);
        bytes
    }

    #[test]
    fn the_encoding_is_pinned() {
        let body = [7, 252, 0x70, 0x11, 1, 0, 3, 1, 2, b'h', b'i'];
        assert_eq!(encode(&sample()), body);
        let wrapped = wrap(&sample());
        assert_eq!(wrapped[..HEADER_LEN], *b"mendTEST\x01\0\0\0\0\0");
        assert_eq!(wrapped[HEADER_LEN..wrapped.len() - CHECKSUM_LEN], body);
        assert_eq!(unwrap(&wrapped), Ok(sample()));
    }

    #[test]
    fn any_flipped_bit_or_truncation_is_damage() {
        let good = wrap(&sample());
        let damaged = Err(DecodeError::Damaged("sample"));
        for bit in 0..good.len() * 8 {
            let mut bytes = good.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(unwrap::<Sample>(&bytes), damaged);
            assert_eq!(unwrap::<Sample>(&good[..bit / 8]), damaged);
        }
    }

    #[test]
    fn a_later_version_or_feature_is_refused_by_name() {
        assert_eq!(
            unwrap::<Sample>(&with_byte(8, 2)),
            Err(DecodeError::Version("sample", 2))
        );
        assert_eq!(
            unwrap::<Sample>(&with_byte(10, 4)),
            Err(DecodeError::Features("sample", 4))
        );
    }

    #[test]
    fn a_huge_length_is_refused_without_allocating_it() {
        let claims_a_terabyte = [253, 0, 0, 0, 0, 0, 1, 0, 0];
        assert!(decode::<String>(&claims_a_terabyte, "text").is_err());
    }
}
