//! What a program has asked of the emulated GPU, in numbers.

macro_rules! counts {
    ($($(#[$doc:meta])* $field:ident,)*) => {
        /// Running totals since the [`Emulator`](super::Emulator) was made.
        ///
        /// Commands count when they are recorded. Calls that fail count only as
        /// `refused_allocations`.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Counts {
            $($(#[$doc])* pub $field: u64,)*
        }

        impl Counts {
            /// What was added after `earlier` was taken.
            #[must_use]
            pub fn since(&self, earlier: &Self) -> Self {
                Self { $($field: self.$field.saturating_sub(earlier.$field),)* }
            }
        }
    };
}

counts! {
    /// Objects created, of the kinds below and all others that the emulator tracks.
    objects,
    /// `VkBuffer`s created.
    buffers,
    /// `VkImage`s created.
    images,
    /// `VkSemaphore`s created.
    semaphores,
    /// `VkFence`s created.
    fences,
    /// `VkCommandPool`s created.
    command_pools,
    /// `VkCommandBuffer`s allocated.
    command_buffers,
    /// `VkDeviceMemory` objects allocated.
    allocations,
    /// The sizes of those allocations.
    bytes_allocated,
    /// Calls of `vkQueueSubmit` and `vkQueueSubmit2`, held or not.
    submits,
    /// Buffer-to-buffer copy commands.
    copy_commands,
    /// The regions of those commands.
    copy_regions,
    /// The sizes of those regions.
    bytes_copied,
    /// `vkCmdUpdateBuffer` commands.
    buffer_updates,
    /// Copy commands to, from or between images.
    image_copies,
    /// `vkCmdFillBuffer` commands.
    fills,
    /// The bytes that those commands cover.
    bytes_filled,
    /// Commands that clear a colour or a depth-stencil image.
    image_clears,
    /// Pipeline barrier commands, however many barrier structures each carries.
    barriers,
    /// Those of them whose destination includes the host stage.
    host_barriers,
    /// Ranges flushed.
    flushes,
    /// Ranges invalidated.
    invalidates,
    /// Allocations that failed for a full heap, or for a limit on their size or number.
    refused_allocations,
    /// Waits for semaphores or fences that had to block, and all waits for an idle queue or device.
    blocked_waits,
}

/// The bytes allocated from one heap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeapUsage {
    /// Now.
    pub used: u64,
    /// The most since the start, or since [`reset_peaks`](super::Emulator::reset_peaks).
    pub peak: u64,
}
