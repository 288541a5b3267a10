//! The staged path. Bytes wait in leases of [`Staging`], and a [`Batch`] remembers where the GPU
//! must copy them. [`policy`] says who may lease how much, and how a large write is cut.

#![forbid(unsafe_code)]

mod boxes;
mod policy;
mod ranges;
mod scatter;
mod staging;

pub(crate) use boxes::{Entry, TexelWrite};
pub(crate) use policy::{Cap, STREAM_FROM};
pub(crate) use ranges::{Ranges, Region};
pub(crate) use scatter::{Dispatch, SCATTER_FROM, Scatter, ScatterLimits, Window};
pub(crate) use staging::{Lease, Offer, Staging, Term, Want};

use self::boxes::Boxes;

/// The queued writes: what the next submission starts with.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    pub ranges: Ranges,
    pub boxes: Boxes,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.ranges.writes() + self.boxes.writes() == 0
    }

    pub fn clear(&mut self) {
        self.ranges.clear();
        self.boxes.clear();
    }
}
