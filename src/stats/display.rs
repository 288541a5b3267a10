//! The text that describes each decision when an event is printed.

use std::fmt::{self, Display, Formatter};

use super::decision::Decision;

impl Display for Decision {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Self::MemoryChosen { size, purpose, choice, packed } => {
                let sharing = if packed { ", packed" } else { "" };
                let (index, reason) = (choice.memory_type, choice.reason);
                write!(f, "{} of type {index} ({purpose}{sharing}): {reason}", Bytes(size))
            }
            Self::BlockAllocated { size, memory_type } => {
                write!(f, "allocated a block of {} in type {memory_type}", Bytes(size))
            }
            Self::BlockFreed { size, memory_type } => {
                write!(f, "freed a block of {} in type {memory_type}", Bytes(size))
            }
            Self::AllocationFailed { size, memory_type } => {
                write!(f, "type {memory_type} had no room for {}", Bytes(size))
            }
            Self::FreeDeferred { serial } => {
                write!(f, "memory is kept until submission {serial} finishes")
            }
            Self::DirectWrite { offset, size } => {
                write!(
                    f,
                    "wrote {} at {offset} directly: the buffer is host-visible and idle",
                    Bytes(size)
                )
            }
            Self::StagedWrite { offset, size, reason } => {
                write!(f, "staged {} for offset {offset}: {reason}", Bytes(size))
            }
            Self::DirectRead { offset, size } => {
                write!(f, "read {} at {offset} directly: the memory is host-visible", Bytes(size))
            }
            Self::StagedRead { size } => write!(f, "read {} back through staging", Bytes(size)),
            Self::Mapped { offset, size, route } => {
                write!(f, "mapped {} at {offset} {route}", Bytes(size))
            }
            Self::ZeroedOnCpu { offset, size } => {
                write!(f, "zeroed {} at {offset} on the CPU: never written", Bytes(size))
            }
            Self::ZeroedOnGpu { offset, size } => {
                write!(f, "zeroed {} at {offset} on the GPU: never written", Bytes(size))
            }
            Self::TextureZeroed { mip_level, layer } => {
                write!(f, "zeroed mip level {mip_level} of layer {layer}: never written")
            }
            Self::MipGenerated { mip_level } => {
                write!(f, "the GPU fills mip level {mip_level} from the one before")
            }
            Self::WritesCopied { writes, regions, commands } => write!(
                f,
                "{} became {} in {}",
                Count(writes, "queued write"),
                Count(regions, "region"),
                Count(commands, "copy command")
            ),
            Self::ZerosCopied { regions, commands } => write!(
                f,
                "zeros are copied to {} in {}",
                Count(regions, "region"),
                Count(commands, "copy command")
            ),
            Self::WritesScattered { regions } => {
                write!(f, "one dispatch scatters {}", Count(regions, "region"))
            }
            Self::ScatterFailed { error } => write!(
                f,
                "the scatter pipeline could not be made ({error} error), so all writes are copied"
            ),
            Self::FramePushed { pushes, size } => {
                write!(
                    f,
                    "the GPU reads {} in place, from {}",
                    Bytes(size),
                    Count(pushes, "pushed range")
                )
            }
            Self::LoadsCopied { size, regions, transfer_queue, .. } => {
                let how =
                    if transfer_queue { "on the transfer queue" } else { "in the next submission" };
                write!(
                    f,
                    "the GPU copies {} of loads in {}, {how}",
                    Bytes(size),
                    Count(regions, "region")
                )
            }
            Self::Loaded { size } => write!(f, "all {} are loaded", Bytes(size)),
            Self::Copied { size } => write!(f, "the GPU copies {}", Bytes(size)),
            Self::Cleared { offset, size } => {
                write!(f, "the GPU clears {} at {offset}", Bytes(size))
            }
            Self::Flushed { ranges, size } => {
                write!(
                    f,
                    "flushed {} in {}: the memory is not coherent",
                    Bytes(size),
                    Count(ranges, "range")
                )
            }
            Self::Invalidated { size } => {
                write!(f, "invalidated {}: the memory is not coherent", Bytes(size))
            }
            Self::Barrier { reason } => write!(f, "barrier: {reason}"),
            Self::Submitted { serial, reason } => write!(f, "submission {serial}: {reason}"),
            Self::Waited { serial, reason } => {
                write!(f, "waited for submission {serial}: {reason}")
            }
            Self::EventsDropped { count } => write!(f, "{} dropped", Count(count, "event")),
        }
    }
}

/// Displays a size in the largest of B, KiB and MiB that shows it exactly.
struct Bytes(u64);

impl Display for Bytes {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0.trailing_zeros() {
            20..64 => write!(f, "{} MiB", self.0 >> 20),
            10..20 => write!(f, "{} KiB", self.0 >> 10),
            _ => write!(f, "{} B", self.0),
        }
    }
}

/// Displays a number and a noun, with an "s" on the noun unless the number is 1.
struct Count(u64, &'static str);

impl Display for Count {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self(count, noun) = *self;
        write!(f, "{count} {noun}{}", if count == 1 { "" } else { "s" })
    }
}
