//! How large a block to ask the driver for.

#![forbid(unsafe_code)]

/// A pool's first block. A few of these are all that light use costs.
const FIRST_BLOCK: u64 = 4 << 20;
/// One survivor keeps its whole block, so blocks stay this small while the device allows it.
const FULL_BLOCK: u64 = 8 << 20;

/// What a heap has to spare.
#[derive(Clone, Copy, Debug)]
pub(super) struct HeapSpace {
    /// The bytes that the library has in the heap, and the rest of it.
    pub held: u64,
    pub room: u64,
    /// How many more allocations the device allows, over all heaps.
    pub allocations: u64,
}

/// Rounds up to one of eight sizes between two powers of two, so that a resource which grows a
/// little fits where the last one was, and at most an eighth is wasted.
pub(crate) fn size_class(size: u64) -> u64 {
    size.next_multiple_of(1 << size.ilog2().saturating_sub(3))
}

/// The block to make for a resource of `size` bytes that has found no room.
pub(super) fn block_for(size: u64, space: HeapSpace) -> u64 {
    let usual = size.saturating_mul(8).min(space.held).clamp(FIRST_BLOCK, FULL_BLOCK);
    let (block, class) = (usual.max(least_to_fill(space)), size_class(size));
    if size <= block / 2 {
        // Resources come in runs of one size, and then this leaves no odd end.
        block.next_multiple_of(class)
    } else if class <= space.room / 2 {
        class
    } else {
        // Near the end of a heap, the slack could be what makes another resource spill.
        size
    }
}

/// The largest empty block that may stand in for a new one of `wanted` bytes.
pub(super) fn largest_reusable(wanted: u64) -> u64 {
    (wanted + wanted / 4).max(FULL_BLOCK + FULL_BLOCK / 2)
}

/// Whether a resource has its block to itself. A small one in its slack would outlive it, and keep
/// all of that memory.
pub(super) fn needs_own_block(size: u64, block: u64) -> bool {
    size > FULL_BLOCK / 2 && block.saturating_sub(size) < size / 2
}

/// Blocks that grow by a steady factor fill the heap before the device's allocations run out. Half
/// of those are left for other heaps, for staging and for the engine.
fn least_to_fill(HeapSpace { held, room, allocations }: HeapSpace) -> u64 {
    let (held, steps) = (held.max(FIRST_BLOCK) as f64, (allocations / 2).max(1) as f64);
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
