//! The codes that the log is written in. Each is used from some segment on, until the next.

use std::sync::Arc;

use parking_lot::RwLock;

use crate::code::{Code, CodeError};
use crate::format::{Geometry, PoolId, Shape};
use crate::layout::SegmentId;

/// Oldest first, and never empty.
pub(super) struct Codes(RwLock<Vec<(SegmentId, Arc<Geometry>)>>);

impl Codes {
    pub fn new(pool: PoolId, shape: &Shape) -> Result<Self, CodeError> {
        let mut codes = Vec::new();
        for (first, spec) in &shape.codes {
            let geometry = Geometry::new(pool, Code::from_spec(spec)?);
            let geometry = geometry.with_encryption(shape.is_encrypted());
            codes.push((*first, Arc::new(geometry)));
        }
        Ok(Self(RwLock::new(codes)))
    }

    /// It needs no catalog, so it also serves a segment that has been dropped, or is not durable yet.
    pub fn of(&self, id: SegmentId) -> Arc<Geometry> {
        let codes = self.0.read();
        let later = codes.partition_point(|(first, _)| *first <= id);
        codes[later.saturating_sub(1)].1.clone()
    }

    pub fn begin(&self, first: SegmentId, geometry: Arc<Geometry>) {
        self.0.write().push((first, geometry));
    }
}
