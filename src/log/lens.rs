//! How a reader sees the payloads of a segment: decrypted, or as they are stored.

use std::cell::RefCell;
use std::sync::Arc;

use crate::cipher::{Cipher, SegmentKey};
use crate::format::{CHUNK_BYTES, Geometry, Stripe};

/// It serves one read, of one segment.
pub(super) struct Lens<'a> {
    pub geometry: Arc<Geometry>,
    /// All columns that answer in time are read, and must agree.
    pub is_cross_checked: bool,
    cipher: Option<&'a Cipher>,
    /// That of the last chunk, and so almost surely of the next.
    key: RefCell<Option<SegmentKey>>,
}

impl<'a> Lens<'a> {
    /// Without a cipher, it shows what is stored.
    pub fn new(geometry: Arc<Geometry>, cipher: Option<&'a Cipher>) -> Self {
        Self {
            // Where the nodes are not trusted, something must vouch for what they give.
            is_cross_checked: cipher.is_none() && geometry.chunks.is_encrypted(),
            geometry: match cipher {
                Some(_) => geometry,
                None => geometry.as_stored().clone(),
            },
            cipher,
            key: RefCell::new(None),
        }
    }

    pub fn cross_checking(geometry: Arc<Geometry>) -> Self {
        Self {
            is_cross_checked: true,
            ..Self::new(geometry, None)
        }
    }

    pub fn decrypts(&self) -> bool {
        self.cipher.is_some()
    }

    /// The data in each chunk of a stripe. `None` if it has no room for any.
    pub fn data_width(&self, stripe: &Stripe) -> Option<usize> {
        (stripe.width.checked_sub(self.geometry.footer_len())).filter(|width| *width > 0)
    }

    /// Fills `out` with a stripe's data from `skip` on, given the payload of each data slot. `None`
    /// if one is missing or forged, or the stripe is too short.
    pub fn copy<'p>(
        &self,
        stripe: &Stripe,
        skip: usize,
        out: &mut [u8],
        payload: impl Fn(usize) -> Option<&'p [u8]>,
    ) -> Option<()> {
        let width = self.data_width(stripe)?;
        if skip + out.len() > width * self.geometry.data() {
            return None;
        }
        let mut done = 0;
        while done < out.len() {
            let slot = (skip + done) / width;
            let within = (skip + done) % width;
            let len = (width - within).min(out.len() - done);
            let out = &mut out[done..done + len];
            let payload = payload(slot).filter(|it| it.len() == stripe.width)?;
            match self.cipher {
                None => out.copy_from_slice(&payload[within..][..len]),
                Some(_) if len == width => self.decrypt(stripe, slot, payload, out)?,
                Some(_) => {
                    let whole = &mut [0; CHUNK_BYTES][..width];
                    self.decrypt(stripe, slot, payload, whole)?;
                    out.copy_from_slice(&whole[within..][..len]);
                }
            }
            done += len;
        }
        Some(())
    }

    fn decrypt(&self, stripe: &Stripe, slot: usize, payload: &[u8], out: &mut [u8]) -> Option<()> {
        let salt = SegmentKey::salt_of(payload)?;
        let key = &mut *self.key.borrow_mut();
        if key.as_ref().is_none_or(|key| key.salt != salt) {
            let format = &self.geometry.chunks;
            *key = Some((self.cipher?).segment_key_with(salt, stripe.at.segment, format));
        }
        key.as_ref()?.decrypt(stripe.at.offset, slot, payload, out)
    }
}
