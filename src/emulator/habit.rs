//! What some drivers do, and software drivers do not.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

/// A way in which some drivers differ from software ones. Each is off until
/// [`Emulator::set_habit`](super::Emulator::set_habit) turns it on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Habit {
    /// A lost device shows in its timeline semaphores, which all read `u64::MAX`. Waits and fence
    /// queries succeed, and so do submits, which run nothing. Swapchain, event, query pool and
    /// sparse calls still report the loss.
    SilentLoss,
    /// Held work that a loss drops, and work submitted to a lost device, is pending until the
    /// program next waits for a semaphore, a fence, or an idle queue or device. Until then it is a
    /// violation to reset or destroy what that work names, or to free any memory.
    PendingAfterLoss,
    /// Like MoltenVK, refuses `vkCmdClearColorImage` for `E5B9G9R9` and any other format that
    /// cannot be rendered to: `vkEndCommandBuffer` returns `ERROR_FEATURE_NOT_PRESENT`.
    ClearsByRendering,
    /// As under `maintenance9`, a barrier's layers are slices of a 3D image that was made
    /// `2D_ARRAY_COMPATIBLE`. Any count but `REMAINING_ARRAY_LAYERS` is a violation.
    SliceBarriers,
    /// It is a violation to bind a resource over a live one, or to bind an optimally tiled image
    /// and a linear resource within one page of `bufferImageGranularity`.
    NoAliasing,
    /// Like MoltenVK, offers `VK_KHR_portability_subset`, here with the features `events` and
    /// `imageView2DOn3DImage`. It is a violation to create a device without the extension, or a
    /// `2D_ARRAY_COMPATIBLE` image without the second feature. Turn it on before creating a device.
    PortabilitySubset,
}

#[derive(Default)]
pub(super) struct Habits(AtomicU32);

impl Habits {
    pub fn set(&self, habit: Habit, on: bool) {
        let bit = 1 << habit as u32;
        if on {
            self.0.fetch_or(bit, SeqCst);
        } else {
            self.0.fetch_and(!bit, SeqCst);
        }
    }

    pub fn has(&self, habit: Habit) -> bool {
        self.0.load(SeqCst) & (1 << habit as u32) != 0
    }
}
