//! A loader's own staging: one buffer, which its pieces take turns in.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::api::buffer::Buffer;
use crate::error::Result;
use crate::memory::{Location, Suballocator};
use crate::operations::DeviceInner;
use crate::texels::TexelBox;
use crate::types::{BufferDescriptor, Purpose, Usage};
use crate::util::{Label, Range};

/// How often a filler that waits for room asks whether its load is still wanted.
const PATIENCE: Duration = Duration::from_millis(20);

pub(crate) struct Staging {
    buffer: Buffer,
    /// Whole atoms, so that flushing one piece never touches another.
    alignment: u64,
    free: Mutex<Suballocator>,
    has_room: Condvar,
}

/// Bytes that one piece has to itself, until it is dropped.
pub(super) struct Room {
    staging: Arc<Staging>,
    range: Range,
}

impl Staging {
    pub fn new(device: &Arc<DeviceInner>, size: u64) -> Result<Arc<Self>> {
        let alignment = device.gpu.limits.atom.max(TexelBox::STAGING_ALIGNMENT);
        let (size, mut free) = (size.next_multiple_of(alignment), Suballocator::default());
        let descriptor = BufferDescriptor::new(size, Usage::empty()).alignment(alignment);
        let buffer =
            Buffer(device.create_buffer_for(Purpose::LoaderStaging, &descriptor, Label::NONE)?);
        free.free(0, 0..size);
        Ok(Arc::new(Self { buffer, alignment, free: Mutex::new(free), has_room: Condvar::new() }))
    }

    /// Waits for `size` bytes, which are no more than it has, for as long as `is_wanted` succeeds.
    pub fn take(self: &Arc<Self>, size: u64, is_wanted: impl Fn() -> Result<()>) -> Result<Room> {
        let size = size.next_multiple_of(self.alignment);
        let take = |free: &mut Suballocator| {
            let (_, start) = free.allocate(size, self.alignment)?;
            Some(Room { staging: self.clone(), range: start..start + size })
        };
        if let Some(room) = take(&mut self.free.lock()) {
            return Ok(room);
        }
        span!("wait", reason = "the loader's staging is full");
        let mut free = self.free.lock();
        loop {
            if let Some(room) = take(&mut free) {
                return Ok(room);
            }
            self.has_room.wait_for(&mut free, PATIENCE);
            is_wanted()?;
        }
    }
}

impl Room {
    pub fn location(&self) -> Location {
        self.staging.buffer.0.location.at(self.range.start)
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.staging.free.lock().free(0, self.range.clone());
        self.staging.has_room.notify_all();
    }
}
