//! Views of a mapped buffer: their types, and how long they stay good.

use vkstage::*;

use crate::common::*;
use crate::support::*;

#[test]
fn disjoint_views_of_different_types_can_be_open_at_once() {
    for rig in every_gpu() {
        let buffer = rig.mapped(24, COPY);
        let mut words = buffer.get_mapped_range_mut::<u32>(..8).unwrap();
        let mut wide = buffer.get_mapped_range_mut::<u64>(16..).unwrap();
        (words[1], wide[0]) = (5, u64::MAX);
        drop((words, wide));
        buffer.unmap().unwrap();
        assert_eq!(rig.queue.read_buffer::<u32>(&buffer, ..).unwrap(), [0, 5, 0, 0, !0, !0]);
    }
}

#[test]
fn a_view_must_hold_whole_and_aligned_elements() {
    #[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
    #[repr(C, align(64))]
    struct Line([u8; 64]);

    for rig in every_gpu() {
        let (_neighbour, buffer) = (rig.mapped(4, COPY), rig.mapped(128, COPY));
        assert_eq!(kind(buffer.get_mapped_range::<[f32; 3]>(..)), ErrorKind::Operation);
        assert_eq!(kind(buffer.get_mapped_range::<Line>(8..72)), ErrorKind::Operation);
        assert_eq!(kind(buffer.get_mapped_range::<()>(..)), ErrorKind::Operation);
        let lines = buffer.get_mapped_range::<Line>(64..).unwrap();
        assert_eq!((lines.len(), lines.as_ptr().addr() % 64), (1, 0));
    }
}

#[test]
fn unmap_with_a_live_view_is_refused_and_leaves_the_map_as_it_was() {
    for rig in every_gpu() {
        let buffer = rig.mapped(8, COPY);
        let mut view = buffer.get_mapped_range_mut::<u8>(..).unwrap();
        view[0] = 1;
        assert_eq!(kind(buffer.unmap()), ErrorKind::Operation);
        assert_eq!(buffer.map_state(), MapState::Mapped);
        view[7] = 2;
        drop(view);
        buffer.unmap().unwrap();
        assert_eq!(rig.read(&buffer), [1, 0, 0, 0, 0, 0, 0, 2]);
    }
}

#[test]
fn a_view_stays_valid_while_another_thread_destroys_its_buffer() {
    for rig in every_gpu() {
        for usage in [COPY, UPLOAD] {
            let buffer = rig.mapped(KIB, usage);
            let mut view = buffer.get_mapped_range_mut::<u8>(..).unwrap();
            view.fill(1);
            std::thread::spawn(move || buffer.destroy()).join().unwrap();

            // Had the memory been freed, this would unmap it or hand it to the newcomer.
            rig.device.trim().unwrap();
            let newcomer = rig.mapped(KIB, usage);
            newcomer.get_mapped_range_mut::<u8>(..).unwrap().fill(2);
            assert_bytes(&view, &[1; KIB as usize]);
            view.fill(3);
            drop(view);
            assert_bytes(&viewed(&newcomer), &[2; KIB as usize]);
        }
        assert_eq!(rig.device.memory_report().total().used, 0);
    }
}
