//! Mapping a buffer: `map_async`, the request that it returns, and `unmap`.

use std::future::Future;
use std::ops::RangeBounds;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::Buffer;
use crate::error::{ErrorKind, Result, in_call};
use crate::operations::DeviceInner;
use crate::resources::BufferId;
use crate::stats::WaitReason;
use crate::sync::{Completion, Deadline};
use crate::types::Usage;
use crate::util::{Label, UncheckedRange};

/// What a map is for: WebGPU's `GPUMapMode`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MapMode {
    /// To read what the GPU wrote. The buffer needs [`Usage::MAP_READ`].
    Read = 1,
    /// To write for the GPU to copy. Views show the buffer's current contents. The buffer needs
    /// [`Usage::MAP_WRITE`].
    Write = 2,
}

/// Whether the CPU or the GPU may use a buffer: WebGPU's `GPUBufferMapState`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MapState {
    /// The GPU may use the buffer, and the CPU may not. A destroyed buffer is also in this state.
    Unmapped,
    /// Neither the CPU nor the GPU may start to use the buffer: a map has been asked for, and the
    /// program has not seen it finish.
    Pending,
    /// The CPU may view the buffer, and the queue refuses it.
    Mapped,
}

impl Buffer {
    /// Asks for a range of the buffer to be mapped, once the GPU has finished with the buffer.
    ///
    /// This does not wait. Queued writes to the buffer are submitted first, so the map shows them.
    /// The buffer stays [pending](MapState::Pending) until the program sees the map finish, either
    /// through the request or by [polling](crate::Device::poll) the device. Dropping the request
    /// does not cancel it.
    ///
    /// # Errors
    /// - Validation, if the buffer lacks the usage, or is mapped, pending or destroyed; or if the
    ///   range does not start at a multiple of 8, end at a multiple of 4, and lie within the
    ///   buffer.
    /// - Timeout, if another thread keeps the buffer's memory or the queue for too long.
    /// - Out of memory, or device lost.
    pub fn map_async(&self, mode: MapMode, range: impl RangeBounds<u64>) -> Result<MapRequest> {
        let (device, id) = (&self.0.device, self.0.id);
        in_call!(("map_async of {}", self.0.label), {
            self.0.check(
                device,
                if mode == MapMode::Read { Usage::MAP_READ } else { Usage::MAP_WRITE },
            )?;
            let range = UncheckedRange::of_range(&range, self.size(), ErrorKind::Validation)?
                .aligned(8, 4)?
                .within(self.size())?;
            let completion = self.0.request_map(range, mode == MapMode::Write)?;
            Ok(MapRequest { device: device.clone(), id, label: self.0.label.clone(), completion })
        })
    }

    /// Whether the buffer is mapped. This call never completes a pending request, even if the GPU
    /// has finished.
    pub fn map_state(&self) -> MapState {
        self.0.update(|buffer| match buffer {
            buffer if buffer.is_mapped() => MapState::Mapped,
            buffer if buffer.is_pending() => MapState::Pending,
            _ => MapState::Unmapped,
        })
    }

    /// Gives the buffer back to the GPU, with all that its views wrote.
    ///
    /// A pending request is aborted. On a buffer that is unmapped or destroyed this does nothing.
    ///
    /// # Errors
    /// Operation, if a view is still alive: the map stays as it was. Device lost.
    pub fn unmap(&self) -> Result<()> {
        in_call!(("unmap of {}", self.0.label), self.0.unmap())
    }
}

/// A map that has been asked for. [Wait](Self::wait) for it, `.await` it on any executor, or
/// [ask](Self::is_ready) without blocking.
///
/// A request ends once, and then always gives the same answer. It does not keep the buffer alive.
#[derive(Debug)]
pub struct MapRequest {
    device: Arc<DeviceInner>,
    id: BufferId,
    label: Label,
    completion: Arc<Completion>,
}

impl MapRequest {
    /// Blocks until the buffer is mapped.
    ///
    /// # Errors
    /// Aborted, if the buffer was first unmapped, destroyed or dropped. Out of memory, or device
    /// lost.
    pub fn wait(&self) -> Result<()> {
        self.wait_timeout(Duration::MAX)
    }

    /// Blocks until the buffer is mapped, for at most `timeout`.
    ///
    /// # Errors
    /// Timeout, after which the request is still pending. Otherwise as for [`wait`](Self::wait).
    pub fn wait_timeout(&self, timeout: Duration) -> Result<()> {
        let waited =
            self.device.wait_for(&self.completion, WaitReason::Map, Deadline::after(timeout));
        in_call!(("map_async of {}", self.label), waited)?;
        self.is_ready().map(drop)
    }

    /// Maps the buffer if the GPU has finished with it, and returns whether the request has
    /// succeeded. This never blocks.
    ///
    /// # Errors
    /// As for [`wait`](Self::wait).
    pub fn is_ready(&self) -> Result<bool> {
        let mut ready = self.completion.is_ready();
        if ready == Ok(true) || self.device.gpu.is_lost() {
            // The buffer stays pending until `resolve_map` maps it, and mapping can still fail.
            self.device.resolve_map(self.id, &self.completion);
            ready = self.completion.is_ready();
        }
        in_call!(("map_async of {}", self.label), ready)
    }
}

impl Future for MapRequest {
    type Output = Result<()>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        self.completion.poll(context, || self.is_ready())
    }
}

impl Drop for MapRequest {
    fn drop(&mut self) {
        self.completion.take_waker();
    }
}
