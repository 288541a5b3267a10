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
