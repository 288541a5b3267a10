//! Element types that are misaligned, over-aligned or empty, and ranges that change their mind.

use std::cell::Cell;
use std::ops::{Bound, RangeBounds};

use bytemuck::{Pod, Zeroable};
use vkstage::*;

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([u64; 8]);

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C, align(256))]
struct OverAligned([u64; 32]);

fn check_every_offset<T: Pod>(buffer: &Buffer) {
    let (size, align) = (size_of::<T>() as u64, align_of::<T>() as u64);
    for offset in 0..=128 {
        match buffer.get_mapped_range_mut::<T>(offset..offset + 4 * size) {
            Ok(view) => assert!(view.len() == 4 && view.as_ptr().is_aligned() && offset % 8 == 0),
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::Operation);
                assert!(offset % align.max(8) != 0, "{error}");
            }
        }
    }
}

#[test]
fn a_view_is_aligned_or_refused() {
    let uncached = layout("mali").without_types(ash::vk::MemoryPropertyFlags::HOST_CACHED);
    for rig in real_and(builtin_layouts().chain([uncached]), Options::default()) {
        for usage in [COPY, UPLOAD] {
            // The neighbour comes first in the block, and would push the buffer off alignment.
            let [_neighbour, buffer] = [4, KIB].map(|size| rig.mapped(size, usage));
            check_every_offset::<u8>(&buffer);
            check_every_offset::<[f32; 3]>(&buffer);
            check_every_offset::<u128>(&buffer);
            check_every_offset::<Line>(&buffer);
            assert_eq!(kind(buffer.get_mapped_range::<Line>(..96)), ErrorKind::Operation);
            assert_eq!(kind(buffer.get_mapped_range::<OverAligned>(..)), ErrorKind::Operation);
            assert!(buffer.get_mapped_range::<Line>(KIB..).unwrap().as_ptr().is_aligned());
        }
    }
}

#[test]
fn over_aligned_types_can_be_written_and_read_at_any_offset() {
    for rig in any_of(BOTH_KINDS.map(layout), small_cap()) {
        let (buffer, value) =
            (rig.buffer(KIB, COPY), OverAligned(std::array::from_fn(|n| n as u64)));
        rig.queue.write_buffer(&buffer, 4, &[value]).unwrap();
        let fill = |writer: &mut Writer<'_>| writer.push(1u8).and_then(|()| writer.push(value));
        rig.queue.write_buffer_with(&buffer, 512.., fill).unwrap();
        for offset in [4, 513] {
            let seen = rig.queue.read_buffer::<OverAligned>(&buffer, offset..offset + 256).unwrap();
            assert!(seen == [value] && seen.as_ptr().is_aligned());
        }
    }
}

#[test]
fn zero_sized_elements_are_no_bytes_going_in_and_an_error_coming_out() {
    let rig = Rig::any("mali", small_cap());
    let (buffer, endless) = (rig.filled(&[1; 8], COPY), [(); usize::MAX]);
    rig.queue.write_buffer(&buffer, 8, &endless).unwrap();
    rig.queue.write_buffer_elements(&buffer, 0, &endless, 5, None).unwrap();
    rig.queue.write_buffer_with(&buffer, 4.., |writer| writer.write(&endless)).unwrap();
    rig.queue.read_buffer_into(&buffer, 0, &mut [(); 3]).unwrap();
    rig.run(|encoder| encoder.write_buffer(&buffer, 0, &endless));
    let empty = rig.device.create_buffer_init(&BufferInitDescriptor::new(&endless, COPY));
    assert_eq!(empty.unwrap().size(), 0);
    assert_eq!(rig.read(&buffer), [1, 1, 1, 1, 0, 0, 0, 0]);

    let (mapped, texture) = (rig.mapped(8, COPY), rig.device.create_texture(&rgba(1, 1)).unwrap());
    for len in [0, 8] {
        assert_eq!(kind(rig.queue.read_buffer::<()>(&buffer, ..len)), ErrorKind::Operation);
        assert_eq!(kind(mapped.get_mapped_range::<[u64; 0]>(..len)), ErrorKind::Operation);
    }
    assert_eq!(kind(rig.queue.read_texture::<()>(&texture, [1; 3])), ErrorKind::Operation);
    let refused = rig.queue.write_texture(&texture, &endless, Default::default(), [1; 3]);
    assert_eq!(kind(refused), ErrorKind::Validation);
}

#[test]
fn a_range_cannot_grow_after_it_was_checked() {
    #[derive(Default)]
    struct Growing(Cell<bool>);
    impl RangeBounds<u64> for Growing {
        fn start_bound(&self) -> Bound<&u64> {
            Bound::Unbounded
        }

        fn end_bound(&self) -> Bound<&u64> {
            Bound::Excluded(if self.0.replace(true) { &MIB } else { &8 })
        }
    }
    let rig = Rig::any("mali", small_cap());
    let buffer = rig.mapped(16, COPY);
    assert_eq!(buffer.get_mapped_range_mut::<u8>(Growing::default()).unwrap().len(), 8);
    buffer.unmap().unwrap();
    assert_eq!(rig.queue.read_buffer::<u8>(&buffer, Growing::default()).unwrap().len(), 8);
    let fill = |writer: &mut Writer<'_>| writer.write(&[1u8; 12]);
    assert_eq!(
        kind(rig.queue.write_buffer_with(&buffer, Growing::default(), fill)),
        ErrorKind::Range
    );
}
