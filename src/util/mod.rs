//! Small tools that know nothing of Vulkan.

#![forbid(unsafe_code)]

pub(crate) mod bytes;
mod label;
#[macro_use]
mod macros;
mod range;
mod range_set;

pub(crate) use bytes::UncheckedRange;
pub(crate) use label::Label;
pub(crate) use range::{Range, WORD, align_outward, bounding_range};
pub(crate) use range_set::RangeSet;
