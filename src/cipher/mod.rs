//! Encryption at rest. `docs/security.md` explains the constructions, and why no nonce repeats.
//!
//! The primitives are ring's AES-256-GCM and HKDF-SHA256, and the argon2 crate's Argon2id.

mod keys;

use std::sync::atomic::{AtomicU64, Ordering};

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, Tag, UnboundKey};
use ring::hkdf::{self, HKDF_SHA256, Prk};

pub(crate) use keys::{MasterKey, Secret, StretchError};

use crate::format::{ChunkFormat, FOOTER_BYTES, PoolId, SALT_BYTES, Salt, TAG_BYTES};
use crate::layout::{SegmentId, ShardOffset};

/// What an envelope holds. One kind cannot pass for the other.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Commit = 0,
    Checkpoint = 1,
}

/// One opening of an encrypted pool. It reads what any opening wrote, and writes under keys of its own.
pub(crate) struct Cipher {
    master: Prk,
    salt: Salt,
    envelopes: AtomicU64,
}

impl Cipher {
    /// `salt` must be drawn at random, and serve no other opening.
    pub fn new(pool: PoolId, master: &MasterKey, salt: Salt) -> Self {
        Self {
            master: hkdf::Salt::new(HKDF_SHA256, &pool.0).extract(master.bytes()),
            salt,
            envelopes: AtomicU64::new(0),
        }
    }

    fn derive(&self, info: &[&[u8]]) -> LessSafeKey {
        let key = self.master.expand(info, &AES_256_GCM);
        LessSafeKey::new(UnboundKey::from(key.expect("a key is short")))
    }

    /// The key for what this opening writes into a segment.
    pub fn segment_key(&self, id: SegmentId, format: &ChunkFormat) -> SegmentKey {
        self.segment_key_with(self.salt, id, format)
    }

    /// The code is part of it, because that decides which chunks an extent leads to.
    pub fn segment_key_with(&self, salt: Salt, id: SegmentId, format: &ChunkFormat) -> SegmentKey {
        let key = self.derive(&[
            b"mendfs chunk",
            &salt.0,
            &id.epoch.0.to_le_bytes(),
            &id.number.to_le_bytes(),
            &[format.data() as u8, format.parity() as u8],
        ]);
        SegmentKey { key, salt }
    }

    fn envelope_key(&self, salt: &[u8], purpose: Purpose) -> LessSafeKey {
        self.derive(&[b"mendfs envelope", salt, &[purpose as u8]])
    }

    /// Encrypts a record that lies among bytes that are not.
    pub fn enclose(&self, purpose: Purpose, record: &[u8]) -> Vec<u8> {
        let number = self.envelopes.fetch_add(1, Ordering::Relaxed);
        let mut envelope = [&self.salt.0, &number.to_le_bytes()[..], record].concat();
        let body = &mut envelope[SALT_BYTES + size_of::<u64>()..];
        let tag = encrypt(&self.envelope_key(&self.salt.0, purpose), number, body);
        envelope.extend(tag);
        envelope
    }

    /// The record in an envelope, unless that is forged.
    pub fn disclose(&self, purpose: Purpose, envelope: &[u8]) -> Option<Vec<u8>> {
        let (salt, rest) = envelope.split_first_chunk::<SALT_BYTES>()?;
        let (number, rest) = rest.split_first_chunk()?;
        let (body, tag) = rest.split_last_chunk()?;
        let mut record = body.to_vec();
        let key = self.envelope_key(salt, purpose);
        decrypt(&key, u64::from_le_bytes(*number), &mut record, *tag).map(|()| record)
    }
}

/// Encrypts each data chunk of one segment by itself. A footer, of the salt and the tag, follows the data.
pub(crate) struct SegmentKey {
    key: LessSafeKey,
    pub salt: Salt,
}

impl SegmentKey {
    /// Adds to `out` the payload that has `data` in a slot of the stripe at `offset`.
    pub fn encrypt(&self, offset: ShardOffset, slot: usize, data: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(data);
        let tag = encrypt(&self.key, place(offset, slot), &mut out[start..]);
        out.extend_from_slice(&self.salt.0);
        out.extend_from_slice(&tag);
    }

    /// The salt of the key that `payload` says it has.
    pub fn salt_of(payload: &[u8]) -> Option<Salt> {
        let footer = payload.last_chunk::<FOOTER_BYTES>()?;
        footer.first_chunk().copied().map(Salt)
    }

    /// Fills `out`, which is as long as the data in `payload`, unless that is forged.
    pub fn decrypt(
        &self,
        offset: ShardOffset,
        slot: usize,
        payload: &[u8],
        out: &mut [u8],
    ) -> Option<()> {
        let (data, footer) = payload.split_last_chunk::<FOOTER_BYTES>()?;
        out.copy_from_slice(data);
        decrypt(&self.key, place(offset, slot), out, *footer.last_chunk()?)
    }
}

/// No two chunks of a segment have the same.
fn place(offset: ShardOffset, slot: usize) -> u64 {
    offset.bytes() | (slot as u64) << u32::BITS
}

fn nonce(number: u64) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[..size_of::<u64>()].copy_from_slice(&number.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

/// Nothing else may ever be encrypted with this `key` and `number`.
fn encrypt(key: &LessSafeKey, number: u64, bytes: &mut [u8]) -> [u8; TAG_BYTES] {
    let tag = key.seal_in_place_separate_tag(nonce(number), Aad::empty(), bytes);
    let tag = tag.expect("nothing comes near GCM's limit of 64 GiB");
    tag.as_ref().try_into().expect("that is GCM's tag")
}

fn decrypt(key: &LessSafeKey, number: u64, bytes: &mut [u8], tag: [u8; TAG_BYTES]) -> Option<()> {
    let opened =
        key.open_in_place_separate_tag(nonce(number), Aad::empty(), Tag::from(tag), bytes, 0..);
    opened.ok().map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    const POOL: PoolId = PoolId([1; 16]);
    const AT: ShardOffset = ShardOffset(4168);

    fn opening(salt: u8) -> Cipher {
        Cipher::new(POOL, &MasterKey::new([2; 32]), Salt([salt; 16]))
    }

    fn payload(cipher: &Cipher) -> Vec<u8> {
        let mut payload = Vec::new();
        let key = cipher.segment_key(SegmentId::MIN, &ChunkFormat::new(POOL, 10, 4));
        key.encrypt(AT, 3, &[7; 16], &mut payload);
        payload
    }

    #[test]
    fn a_chunk_opens_only_unchanged_and_in_its_own_place() {
        let open = |payload: &[u8], id, (data, parity), offset, slot| {
            let format = ChunkFormat::new(POOL, data, parity);
            let key = opening(9).segment_key_with(SegmentKey::salt_of(payload)?, id, &format);
            let mut out = [0; 16];
            key.decrypt(offset, slot, payload, &mut out).map(|()| out)
        };
        let good = payload(&opening(3));
        let id = SegmentId::MIN;
        assert_eq!(open(&good, id, (10, 4), AT, 3), Some([7; 16]));
        assert_eq!(open(&good, id.next(), (10, 4), AT, 3), None);
        assert_eq!(open(&good, id, (9, 4), AT, 3), None);
        assert_eq!(open(&good, id, (10, 3), AT, 3), None);
        assert_eq!(open(&good, id, (10, 4), AT.plus(8), 3), None);
        assert_eq!(open(&good, id, (10, 4), AT, 4), None);
        for bit in 0..good.len() * 8 {
            let mut forged = good.clone();
            forged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(open(&forged, id, (10, 4), AT, 3), None, "bit {bit}");
        }
    }

    #[test]
    fn two_copies_of_a_pool_that_write_to_one_place_use_different_keys() {
        assert_ne!(payload(&opening(3))[..16], payload(&opening(4))[..16]);
    }

    #[test]
    fn an_envelope_opens_only_unchanged_and_for_its_purpose() {
        let writer = opening(3);
        let [good, again] = [(); 2].map(|()| writer.enclose(Purpose::Commit, b"the record"));
        assert_ne!(good[24..34], again[24..34]);
        let reader = opening(4);
        let disclose = |envelope: &[u8]| reader.disclose(Purpose::Commit, envelope);
        assert_eq!(disclose(&good).unwrap(), b"the record");
        assert_eq!(reader.disclose(Purpose::Checkpoint, &good), None);
        for bit in 0..good.len() * 8 {
            let mut forged = good.clone();
            forged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(disclose(&forged).or(disclose(&good[..bit / 8])), None);
        }
    }
}
