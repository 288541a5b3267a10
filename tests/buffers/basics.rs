//! The main path through the API.

use vkstage::*;

use crate::common::*;

#[test]
fn data_makes_the_round_trip_through_every_kind_of_buffer() {
    for rig in all_gpus() {
        let vertices = [[1.0f32, 2.0, 3.0], [4.0, 5.0, 6.0]];
        let mesh = rig.mapped(24, Usage::VERTEX | Usage::COPY_SRC);
        mesh.get_mapped_range_mut::<[f32; 3]>(..).unwrap().copy_from_slice(&vertices);
        mesh.unmap().unwrap();

        let readback = rig.buffer(36, Usage::MAP_READ | Usage::COPY_DST);
        rig.queue.write_buffer(&readback, 28, &[9.0f32]).unwrap();
        rig.copy(&mesh, &readback);
        readback.map_async(MapMode::Read, ..).unwrap().wait().unwrap();
        let seen = readback.get_mapped_range::<[f32; 3]>(..).unwrap();
        assert_eq!(*seen, [vertices[0], vertices[1], [0.0, 9.0, 0.0]]);
    }
}

#[test]
fn a_write_and_a_read_larger_than_the_staging_cap_arrive_intact() {
    let data = pattern(1, 40 * MIB);
    for rig in all_gpus() {
        let buffer = rig.filled(&data, COPY);
        assert!(rig.read(&buffer) == data);
    }
}

#[test]
fn usage_flags_have_webgpus_values_and_each_makes_a_buffer() {
    let names = "MAP_READ MAP_WRITE COPY_SRC COPY_DST INDEX VERTEX UNIFORM STORAGE INDIRECT \
                 QUERY_RESOLVE";
    let rig = Rig::real();
    for (bit, name) in names.split(' ').enumerate() {
        let usage = Usage::from_name(name).unwrap();
        assert_eq!(usage.bits(), 1 << bit, "{name}");
        let buffer = rig.buffer(12, usage);
        assert_eq!((buffer.size(), buffer.usage(), buffer.label()), (12, usage, None));
    }
    assert_eq!(Usage::all().bits(), 0x3ff);
}

#[test]
fn write_buffer_takes_any_plain_data_and_its_long_form_counts_in_elements() {
    #[derive(Clone, Copy, bytemuck::NoUninit)]
    #[repr(C)]
    struct Pair(u16, u16);

    let rig = Rig::real();
    let (buffer, data) = (rig.buffer(16, COPY), [10u16, 11, 12, 13, 14]);
    rig.queue.write_buffer(&buffer, 0, &[Pair(1, 2)]).unwrap();
    rig.queue.write_buffer_elements(&buffer, 4, &data, 1, 2).unwrap();
    rig.queue.write_buffer_elements(&buffer, 12, &data, 3, None).unwrap();
    assert_eq!(rig.queue.read_buffer::<u16>(&buffer, ..).unwrap(), [1, 2, 11, 12, 0, 0, 13, 14]);
}

#[test]
fn work_is_done_only_when_the_gpu_has_run_it_queued_writes_included() {
    let rig = Rig::like("nvidia", Options::default());
    let buffer = rig.buffer(4, COPY);
    rig.hold();
    rig.queue.write_buffer(&buffer, 0, &[1u32]).unwrap();
    let done = rig.queue.on_submitted_work_done().unwrap();
    assert_eq!((done.is_done(), rig.device.poll()), (Ok(false), Ok(false)));
    assert_eq!(kind(done.wait_timeout(std::time::Duration::ZERO)), ErrorKind::Timeout);
    rig.release_at_least(1);
    assert_eq!((done.is_done(), rig.device.poll()), (Ok(true), Ok(true)));
}

#[test]
fn handles_can_be_sent_and_shared_between_threads() {
    fn shareable<T: Send + Sync + 'static>() {}
    shareable::<(Device, Queue, Buffer, CommandEncoder, CommandBuffer, Submission)>();
    shareable::<(MapRequest, BufferView, BufferViewMut<f32>, StagingRing, Error)>();

    let rig = Rig::real();
    let buffer = rig.buffer(4, COPY);
    let (queue, clone) = (rig.queue.clone(), buffer.clone());
    std::thread::spawn(move || queue.write_buffer(&clone, 0, &[7u8; 4])).join().unwrap().unwrap();
    assert_eq!(rig.read(&buffer), [7; 4]);
}
