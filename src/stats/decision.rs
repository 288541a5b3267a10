//! The decisions that the library reports in its counters and events, and the reasons that it gives
//! for them.

use crate::error::ErrorKind;
use crate::types::{MemoryChoice, Purpose};

/// One thing that the library did. `Display` describes the decision in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decision {
    /// Memory was found for a buffer, a texture or staging. For the staging of writes, this is
    /// reported once for each block.
    #[non_exhaustive]
    MemoryChosen {
        /// The bytes asked for, or the size of the block for the staging of writes.
        size: u64,
        /// What the memory is for.
        purpose: Purpose,
        /// The memory type, and the reason for it.
        choice: MemoryChoice,
        /// Whether the memory is part of a block that others can share. A packed buffer shares the
        /// block's `VkBuffer` too.
        packed: bool,
    },
    /// A block of memory was taken from the driver.
    #[non_exhaustive]
    BlockAllocated {
        /// Its size.
        size: u64,
        /// Its memory type.
        memory_type: u32,
    },
    /// An empty block went back to the driver.
    #[non_exhaustive]
    BlockFreed {
        /// Its size.
        size: u64,
        /// Its memory type.
        memory_type: u32,
    },
    /// The driver had no memory for one attempt. Another may follow.
    #[non_exhaustive]
    AllocationFailed {
        /// The bytes asked for.
        size: u64,
        /// The memory type tried.
        memory_type: u32,
    },
    /// A buffer or texture was destroyed or dropped, but the GPU still needs its memory.
    #[non_exhaustive]
    FreeDeferred {
        /// The submission after which the memory is freed.
        serial: u64,
    },
    /// The CPU copied a write straight into the buffer.
    #[non_exhaustive]
    DirectWrite {
        /// Where in the buffer.
        offset: u64,
        /// How many bytes.
        size: u64,
    },
    /// A write, or one piece of it, went into staging for the GPU to copy.
    #[non_exhaustive]
    StagedWrite {
        /// Where in the buffer; for a texture, where in the packed rows.
        offset: u64,
        /// How many bytes.
        size: u64,
        /// Why the write could not be direct.
        reason: StagingReason,
    },
    /// The CPU copied a read straight out of the buffer.
    #[non_exhaustive]
    DirectRead {
        /// Where in the buffer.
        offset: u64,
        /// How many bytes.
        size: u64,
    },
    /// A read, or one piece of it, came back through staging.
    #[non_exhaustive]
    StagedRead {
        /// How many bytes.
        size: u64,
    },
    /// A buffer became mapped.
    #[non_exhaustive]
    Mapped {
        /// Where in the buffer.
        offset: u64,
        /// How many bytes.
        size: u64,
        /// What memory the buffer's views point into.
        route: MapRoute,
    },
    /// The CPU zeroed never-written bytes that were about to be seen.
    #[non_exhaustive]
    ZeroedOnCpu {
        /// Where in the buffer.
        offset: u64,
        /// How many bytes.
        size: u64,
    },
    /// A command zeroes never-written bytes that the GPU is about to use.
    #[non_exhaustive]
    ZeroedOnGpu {
        /// Where in the buffer.
        offset: u64,
        /// How many bytes.
        size: u64,
    },
    /// A command zeroes a never-written part of a texture.
    #[non_exhaustive]
    TextureZeroed {
        /// The mip level.
        mip_level: u32,
        /// The array layer.
        layer: u32,
    },
    /// A command fills a mip level from the one before it.
    #[non_exhaustive]
    MipGenerated {
        /// The level that is filled.
        mip_level: u32,
    },
    /// The queued writes were merged into copy commands.
    #[non_exhaustive]
    WritesCopied {
        /// How many writes were queued.
        writes: u64,
        /// How many regions they came to.
        regions: u64,
        /// How many commands hold those regions.
        commands: u64,
    },
    /// A compute dispatch applies small regions of the queued writes. These regions are not counted
    /// in [`WritesCopied`](Self::WritesCopied).
    #[non_exhaustive]
    WritesScattered {
        /// How many regions.
        regions: u64,
    },
    /// Commands were submitted with a frame of a frame ring.
    #[non_exhaustive]
    FramePushed {
        /// How many pushes the frame had.
        pushes: u64,
        /// How many bytes of the ring they take.
        size: u64,
    },
    /// Copy commands zero never-written memory from a buffer of zeros. They are used where a fill
    /// or a clear is not possible, or would take too many commands.
    #[non_exhaustive]
    ZerosCopied {
        /// How many regions.
        regions: u64,
        /// How many commands hold those regions.
        commands: u64,
    },
    /// A batch of a loader's copies was submitted.
    #[non_exhaustive]
    LoadsCopied {
        /// How many bytes.
        size: u64,
        /// How many regions.
        regions: u64,
        /// How many commands hold those regions.
        commands: u64,
        /// How many barriers the batch's images need.
        barriers: u64,
        /// Whether the copies had their own submit, to the transfer queue. Otherwise they are part
        /// of the main queue's submission that is reported next.
        transfer_queue: bool,
    },
    /// A loader has filled a buffer or a texture.
    #[non_exhaustive]
    Loaded {
        /// How many bytes.
        size: u64,
    },
    /// A copy command was recorded for an encoder or a read.
    #[non_exhaustive]
    Copied {
        /// How many bytes.
        size: u64,
    },
    /// A fill command was recorded for `clear_buffer`.
    #[non_exhaustive]
    Cleared {
        /// Where in the buffer.
        offset: u64,
        /// How many bytes.
        size: u64,
    },
    /// The CPU's writes to non-coherent memory were flushed.
    #[non_exhaustive]
    Flushed {
        /// How many ranges.
        ranges: u64,
        /// How many bytes, in whole atoms.
        size: u64,
    },
    /// The CPU's cache of non-coherent memory was invalidated.
    #[non_exhaustive]
    Invalidated {
        /// How many bytes, in whole atoms.
        size: u64,
    },
    /// A pipeline barrier was recorded.
    #[non_exhaustive]
    Barrier {
        /// What the barrier is for.
        reason: BarrierReason,
    },
    /// Work went to the Vulkan queue.
    #[non_exhaustive]
    Submitted {
        /// The timeline value that the submission signals.
        serial: u64,
        /// Why the work was submitted.
        reason: SubmitReason,
    },
    /// A call needed a submission that was not yet known to be finished.
    #[non_exhaustive]
    Waited {
        /// The submission.
        serial: u64,
        /// What the call needed the submission for.
        reason: WaitReason,
    },
    /// Events were discarded, because too many were left uncollected. The counters still include
    /// their decisions.
    #[non_exhaustive]
    EventsDropped {
        /// How many.
        count: u64,
    },
    /// The driver could not create the scatter shader's pipeline, so from now on all queued writes
    /// use copy commands.
    #[non_exhaustive]
    ScatterFailed {
        /// What sort of error the driver gave.
        error: ErrorKind,
    },
}

/// Defines an enum of reasons. Each variant's text is both its documentation and its `Display`.
macro_rules! reasons {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $words:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $(#[doc = concat!("\"", $words, "\"")] $variant,)*
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $words,)*
                })
            }
        }
    };
}

reasons! {
    /// Why a write went through staging.
    StagingReason {
        NotHostVisible = "the CPU cannot reach the buffer's memory",
        InFlight = "unfinished GPU work uses the buffer",
        BehindQueuedWrite = "an earlier write to the buffer is still queued",
        OtherThread = "another call is using the buffer's memory",
        AlwaysInUse = "the buffer is declared as always in use",
        MappedAtCreation = "the buffer was mapped in staging memory",
        InEncoder = "it is ordered among an encoder's commands",
        Texture = "only the GPU knows how a texture's texels are arranged",
        Loader = "a loader copies it in the background",
    }
}

reasons! {
    /// What memory the views of a mapped buffer point into.
    MapRoute {
        InPlace = "in place",
        Staging = "in staging memory, to be copied after unmap",
        HeapCopy = "through a heap copy, since the memory is not cached",
    }
}

reasons! {
    /// What a barrier is for.
    BarrierReason {
        Hazard = "the next command depends on an earlier one",
        LayoutChange = "a texture changes layout or comes from the engine",
        Host = "the CPU may use what the GPU wrote",
        Engine = "the engine's own submits may use the same memory",
        Ownership = "a texture comes from the transfer queue",
    }
}

reasons! {
    /// Why work was submitted.
    SubmitReason {
        Requested = "the program asked",
        Idle = "wait_idle needs the queued writes",
        Map = "a map request needs the queued writes",
        Read = "a read needs the result",
        StagingFull = "staging is at its cap",
        LargeWrite = "the GPU can copy one piece while the next is filled",
        OutOfMemory = "finishing it will free memory",
        FrameRingFull = "a full frame ring must learn when the engine's submits end",
        Layout = "a texture that is always in use must return to its layout",
        Load = "a loader's copies found no submit to ride in",
        Barrier = "the engine's later submits need a barrier after submit_raw",
    }
}

reasons! {
    /// Why a call waited for the GPU.
    WaitReason {
        Requested = "the program asked",
        Map = "a map needs the buffer",
        Read = "a read needs the result",
        StagingFull = "staging is at its cap",
        LargeWrite = "a large write reuses its first pieces",
        OutOfMemory = "it will free memory",
        FrameRingFull = "a frame ring is full",
    }
}
