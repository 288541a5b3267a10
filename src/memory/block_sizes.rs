//! The policy for how large a block of memory to ask the driver for.
//!
//! Small blocks waste less, because a block can be freed only when all of it is unused. But a
//! device allows a limited number of allocations, so blocks grow if small ones could not fill the
//! heap. A large resource gets a block to itself.

#![forbid(unsafe_code)]

/// The smallest preferred size of a block. A program that uses little memory pays for only a few
/// blocks of this size.
const MIN_BLOCK: u64 = 4 << 20;
/// The usual upper size of a shared block. One long-lived resource keeps its whole block allocated,
/// so blocks stay this small as long as the device's allocation limit allows.
const MAX_SHARED_BLOCK: u64 = 8 << 20;

/// How much of a heap the library holds, and how much more it could allocate.
#[derive(Clone, Copy, Debug)]
pub(super) struct HeapSpace {
    /// The bytes that the library has allocated in the heap.
    pub held: u64,
    /// The heap's size less `held`. Other users of the heap may have taken some of this room.
    pub room: u64,
    /// How many more allocations to plan for, over all heaps. The device allows at least this many.
    pub allocations: u64,
}

/// Rounds a nonzero size up to one of eight steps between two powers of two. A resource that is
/// recreated a little larger then fits in its previous block, and at most an eighth is wasted.
pub(crate) fn size_class(size: u64) -> u64 {
    size.next_multiple_of(1 << size.ilog2().saturating_sub(3))
}

/// Returns the size of the block to allocate for a resource of `size` bytes that fits in no
/// existing block.
pub(super) fn block_for(size: u64, space: HeapSpace) -> u64 {
    let usual = size.saturating_mul(8).min(space.held).clamp(MIN_BLOCK, MAX_SHARED_BLOCK);
    let (block, rounded) = (usual.max(least_to_fill(space)), size_class(size));
    if size <= block / 2 {
        // Programs often create many resources of one size, which then fill the block evenly.
        block.next_multiple_of(rounded)
    } else if rounded <= space.room / 2 {
        rounded
    } else {
        // When the heap is nearly full, the bytes wasted by rounding up could make another resource
        // spill to system memory.
        size
    }
}

/// Returns the size of the largest cached block that may be used in place of a new block of
/// `wanted` bytes.
pub(super) fn largest_reusable(wanted: u64) -> u64 {
    (wanted + wanted / 4).max(MAX_SHARED_BLOCK + MAX_SHARED_BLOCK / 2)
}

/// Whether a resource of `size` bytes should have a block of `block` bytes to itself. If a small
/// resource were put in the rest of the block, it could outlive the large one and keep the whole
/// block allocated.
pub(super) fn needs_own_block(size: u64, block: u64) -> bool {
    size > MAX_SHARED_BLOCK / 2 && block.saturating_sub(size) < size / 2
}

/// Returns the smallest size for the next block that still lets the heap be filled before the
/// device's allocations run out, if each block grows the library's total by the same factor.
///
/// Half of the remaining allocations are left for other heaps, for staging and for the engine.
fn least_to_fill(HeapSpace { held, room, allocations }: HeapSpace) -> u64 {
    let (held, steps) = (held.max(MIN_BLOCK) as f64, (allocations / 2).max(1) as f64);
    let growth = (1.0 + room as f64 / held).powf(steps.recip()) - 1.0;
    (held * growth).round() as u64
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const MIB: u64 = 1 << 20;

    proptest! {
        #[test]
        fn a_size_class_wastes_at_most_an_eighth_and_is_its_own_class(size in 1..1u64 << 40) {
            let class = size_class(size);
            prop_assert!(size <= class && class <= size + size / 8 && size_class(class) == class);
        }

        #[test]
        fn any_heap_is_filled_within_the_devices_allocations(
            heap in 64 * MIB..32 << 30,
            allowed in 4..4096u64,
            size in 1..2 * MIB,
        ) {
            let mut space = HeapSpace { held: 0, room: heap, allocations: allowed };
            while space.room > 0 {
                prop_assert!(space.allocations > 0);
                let block = block_for(size, space).min(space.room);
                space.held += block;
                space.room -= block;
                space.allocations -= 1;
            }
        }
    }

    #[test]
    fn blocks_start_small_and_stay_small_where_allocations_are_plenty() {
        let block =
            |size, held| block_for(size, HeapSpace { held, room: 6 << 30, allocations: 4096 });
        assert_eq!([256, MIB, 2 * MIB].map(|size| block(size, 0)), [4 * MIB; 3]);
        assert_eq!([256, MIB, 4 * MIB].map(|size| block(size, 1 << 30) / MIB), [4, 8, 8]);
        assert_eq!(block(16 * MIB + 4, 0), 18 * MIB);
    }
}
