//! Bad arguments get the error that WebGPU names, with the numbers, and change nothing.

use std::fmt::Debug;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

use vkstage::ErrorKind::{Aborted, Operation, Range, Validation};
use vkstage::*;

use crate::common::*;
use crate::support::*;

#[track_caller]
fn refused<T: Debug>(result: Result<T>, kind: ErrorKind, message: &str) {
    let error = result.unwrap_err();
    assert_eq!((error.kind(), error.to_string().as_str()), (kind, message));
}

#[test]
fn creation_errors_name_the_label_the_rule_and_the_numbers() {
    let rig = Rig::real();
    let create = |size, usage, mapped| {
        let descriptor = BufferDescriptor::new(size, usage).mapped_at_creation(mapped);
        rig.device.create_buffer(&descriptor.label("mesh"))
    };
    refused(
        create(6, COPY, true),
        Range,
        "create_buffer \"mesh\": size 6 is not a multiple of 4, as it must be for a buffer mapped \
         at creation",
    );
    refused(
        create(4, Usage::empty(), false),
        Validation,
        r#"create_buffer "mesh": the usage is empty"#,
    );
    refused(
        create(4, Usage::from_bits_retain(0x404), false),
        Validation,
        r#"create_buffer "mesh": usage COPY_SRC | 0x400 has unknown bits"#,
    );
    refused(
        create(4, Usage::MAP_READ | Usage::VERTEX, false),
        Validation,
        "create_buffer \"mesh\": MAP_READ goes only with COPY_DST, and the usage is \
         MAP_READ | VERTEX; copy to a second buffer, or use read_buffer",
    );
    refused(
        create(4, Usage::MAP_WRITE | Usage::UNIFORM, false),
        Validation,
        "create_buffer \"mesh\": MAP_WRITE goes only with COPY_SRC, and the usage is \
         MAP_WRITE | UNIFORM; for data that shaders read where the CPU wrote it use a FrameRing, \
         and otherwise write_buffer",
    );
    refused(
        create(u64::MAX, COPY, false),
        Validation,
        &format!(
            "create_buffer \"mesh\": size 18446744073709551615 is past max_buffer_size, 268435456; \
             that is an option, and this device allows {}",
            rig.device.info().max_buffer_size
        ),
    );
    assert_eq!(kind(create(u64::MAX - 3, COPY, true)), Validation);
}

#[test]
fn queue_and_encoder_errors_name_the_label_the_rule_and_the_numbers() {
    let rig = Rig::real();
    let uniforms = rig.labelled("uniforms", 64, Usage::UNIFORM | Usage::COPY_DST);
    let mesh = rig.labelled("mesh", 128, Usage::COPY_SRC);
    refused(
        rig.queue.write_buffer(&uniforms, 60, &[0u64]),
        Validation,
        r#"write_buffer to "uniforms": offset 60 + size 8 is past the buffer's 64 bytes"#,
    );
    refused(
        rig.queue.write_buffer(&uniforms, 2, &[0u32]),
        Validation,
        r#"write_buffer to "uniforms": offset 2 is not a multiple of 4"#,
    );
    refused(
        rig.queue.write_buffer(&uniforms, 0, &[0u16; 3]),
        Operation,
        r#"write_buffer to "uniforms": the data's 6 bytes are not a multiple of 4; pad it, as create_buffer_init does"#,
    );
    refused(
        rig.queue.write_buffer_elements(&uniforms, 0, &[0u32; 3], 2, 2),
        Operation,
        r#"write_buffer to "uniforms": data offset 2 + size 2 is past the data's 3 elements"#,
    );
    refused(
        rig.queue.write_buffer(&mesh, 0, &[0u32]),
        Validation,
        r#"write_buffer to "mesh": buffer "mesh" needs usage COPY_DST, and has COPY_SRC"#,
    );

    let mut encoder = rig.device.create_command_encoder();
    refused(
        encoder.copy_buffer_to_buffer(&mesh, 0, &uniforms, 0, None),
        Validation,
        "copy_buffer_to_buffer from \"mesh\" to \"uniforms\": destination: offset 0 + size 128 is \
         past the buffer's 64 bytes",
    );
    encoder.clear_buffer(&uniforms, ..).unwrap();
    uniforms.destroy();
    refused(
        rig.queue.submit([encoder.finish().unwrap()]),
        Validation,
        r#"submit: buffer "uniforms" is destroyed"#,
    );
}

#[test]
fn map_errors_name_the_label_the_rule_and_the_numbers() {
    let rig = Rig::real();
    let buffer = rig.labelled("out", 64, READBACK);
    refused(
        buffer.map_async(MapMode::Read, 4..),
        Validation,
        r#"map_async of "out": offset 4 is not a multiple of 8"#,
    );
    let request = buffer.map_async(MapMode::Read, ..).unwrap();
    refused(
        buffer.get_mapped_range::<u8>(..),
        Operation,
        r#"get_mapped_range of "out": the buffer has a map pending"#,
    );
    buffer.unmap().unwrap();
    refused(
        request.wait(),
        Aborted,
        r#"map_async of "out": the buffer was unmapped before the map finished"#,
    );

    buffer.map_async(MapMode::Read, 8..32).unwrap().wait().unwrap();
    let _view = buffer.get_mapped_range::<u8>(8..20).unwrap();
    refused(
        buffer.get_mapped_range::<u8>(24..),
        Operation,
        r#"get_mapped_range of "out": bytes 24..64 are not all within the mapped 8..32"#,
    );
    refused(
        buffer.get_mapped_range::<u8>(16..24),
        Operation,
        r#"get_mapped_range of "out": bytes 16..24 overlap the live view of 8..20"#,
    );
    refused(
        buffer.get_mapped_range_mut::<u8>(24..32),
        Operation,
        r#"get_mapped_range_mut of "out": the buffer is mapped for reading"#,
    );
}

/// Aligned for every call, so that only the overflow is wrong with it.
const HUGE: u64 = u64::MAX - 63;

/// Ranges of a 128-byte buffer that overflow, run backwards, or lie past its end.
const BAD_RANGES: [(Bound<u64>, Bound<u64>); 9] = [
    (Included(64), Excluded(0)),
    (Included(HUGE), Excluded(64)),
    (Included(HUGE), Excluded(HUGE)),
    (Included(HUGE), Unbounded),
    (Included(192), Unbounded),
    (Unbounded, Excluded(HUGE)),
    (Unbounded, Included(u64::MAX)),
    (Included(u64::MAX), Included(u64::MAX)),
    (Excluded(u64::MAX), Unbounded),
];

/// Runs calls that must all be refused, on an encoder and a full buffer of 128 bytes.
fn changes_nothing(calls: impl Fn(&Rig, &mut CommandEncoder, &Buffer)) {
    for rig in any_of(["nvidia", "mali"].map(layout), Options::default()) {
        let buffer = rig.filled(&pattern(1, 128), COPY);
        rig.wait_idle();
        let mut encoder = rig.device.create_command_encoder();
        calls(&rig, &mut encoder, &buffer);
        let cost = rig.cost(|| rig.queue.submit([encoder.finish().unwrap()]).unwrap());
        assert_eq!(cost.driver.submits, 0, "a refused call left work behind");
        assert_eq!(rig.read(&buffer), pattern(1, 128));
    }
}

#[test]
fn every_call_that_takes_a_range_refuses_one_that_overflows_or_runs_backwards() {
    changes_nothing(|rig, encoder, buffer| {
        let (readback, mapped) = (rig.buffer(128, READBACK), rig.mapped(128, COPY));
        let mut ring = StagingRing::new(&rig.device, KIB, KIB);
        for range in BAD_RANGES {
            let kinds = [
                kind(readback.map_async(MapMode::Read, range)),
                kind(encoder.clear_buffer(buffer, range)),
                kind(encoder.use_buffer(buffer, range, Access::TRANSFER_WRITE)),
                kind(rig.queue.read_buffer::<u8>(buffer, range)),
                kind(rig.queue.write_buffer_with(buffer, range, |_| panic!("it must not run"))),
                kind(ring.write::<u8>(encoder, buffer, range)),
            ];
            assert_eq!(kinds, [Validation; 6], "{range:?}");
            assert_eq!(kind(mapped.get_mapped_range::<u8>(range)), Operation, "{range:?}");
            assert_eq!(kind(mapped.get_mapped_range_mut::<u8>(range)), Operation, "{range:?}");
        }
        assert_eq!((readback.map_state(), ring.allocated()), (MapState::Unmapped, 0));
        assert_eq!(viewed(&mapped), [0; 128]);
    });
}

#[test]
fn every_call_that_takes_an_offset_refuses_one_that_overflows() {
    changes_nothing(|rig, encoder, buffer| {
        // `HUGE` plus the data's length wraps round to 0.
        let (other, data, mut out) = (rig.buffer(128, COPY), [9u8; 64], [9u8; 64]);
        let kinds = [
            kind(rig.queue.write_buffer(buffer, HUGE, &data)),
            kind(rig.queue.try_write_buffer(buffer, HUGE, &data)),
            kind(rig.queue.write_buffer_elements(buffer, HUGE, &data, 0, None)),
            kind(rig.queue.read_buffer_into(buffer, HUGE, &mut out)),
            kind(encoder.write_buffer(buffer, HUGE, &data)),
            kind(encoder.copy_buffer_to_buffer(&other, HUGE, buffer, 0, 64)),
            kind(encoder.copy_buffer_to_buffer(&other, HUGE, buffer, 0, None)),
            kind(encoder.copy_buffer_to_buffer(&other, 0, buffer, HUGE, 64)),
            kind(encoder.copy_buffer_to_buffer(&other, 64, buffer, 64, HUGE)),
        ];
        assert_eq!((kinds, out), ([Validation; 9], data));

        // 2^62 of these elements are 2^64 bytes.
        for (start, size) in
            [(u64::MAX, Some(1)), (1, Some(u64::MAX)), (0, Some(1 << 62)), (5, None)]
        {
            let written = rig.queue.write_buffer_elements(buffer, 0, &[9u32; 4], start, size);
            assert_eq!(kind(written), Operation, "{start} + {size:?}");
        }
    });
}

#[test]
fn a_call_that_is_only_just_wrong_does_none_of_its_work() {
    changes_nothing(|rig, encoder, buffer| {
        let other = rig.buffer(128, COPY);
        let cost = rig.cost(|| {
            assert_eq!(kind(rig.queue.write_buffer(buffer, 4, &[9u8; 128])), Validation);
            assert_eq!(kind(rig.queue.write_buffer(buffer, 0, &[9u8; 127])), Operation);
            assert_eq!(kind(encoder.write_buffer(buffer, 4, &[9u8; 128])), Validation);
            assert_eq!(kind(encoder.clear_buffer(buffer, ..126)), Validation);
            assert_eq!(kind(encoder.copy_buffer_to_buffer(&other, 0, buffer, 4, 128)), Validation);
            assert_eq!(kind(encoder.copy_buffer_to_buffer(buffer, 0, buffer, 64, 64)), Validation);
            assert_eq!(kind(buffer.map_async(MapMode::Read, ..)), Validation);
            assert_eq!(kind(rig.queue.read_buffer::<[u8; 3]>(buffer, ..)), Operation);
        });
        assert_eq!((cost.driver.emulated.unwrap_or_default(), cost.library), Default::default());
    });
}

#[test]
fn a_refused_submit_runs_none_of_its_command_buffers_and_keeps_the_queued_writes() {
    for rig in all_gpus() {
        let (kept, mapped) = (rig.filled(&[1; 8], COPY), rig.mapped(8, COPY));
        rig.write(&kept, 4, &[2; 4]);
        let clears = [&kept, &mapped].map(|it| rig.encode(|encoder| encoder.clear_buffer(it, ..)));
        assert_eq!(kind(rig.queue.submit(clears)), Validation);
        assert_eq!(mapped.map_state(), MapState::Mapped);
        assert_eq!(rig.read(&kept), [1, 1, 1, 1, 2, 2, 2, 2]);
    }
}

#[test]
fn every_wait_returns_after_a_refused_submit() {
    for rig in all_gpus() {
        let (source, readback) = (rig.mapped(8, COPY), rig.buffer(8, READBACK));
        let copy = rig.encode(|encoder| encoder.copy_buffer_to_buffer(&source, 0, &readback, 0, 8));
        assert_eq!(kind(rig.queue.submit([copy])), Validation);
        assert_eq!(rig.device.poll(), Ok(true));
        assert_eq!(read_mapped(&readback), [0; 8]);
        rig.queue.on_submitted_work_done().unwrap().wait().unwrap();
        rig.wait_idle();
    }
}

#[test]
fn a_resource_with_no_label_is_not_called_that_twice() {
    let (rig, other) = (Rig::real(), Rig::real());
    let (bare, gone) = (rig.buffer(4, Usage::VERTEX), rig.buffer(4, COPY));
    let format = vkstage::ash::vk::Format::R8_UINT;
    let descriptor = TextureDescriptor::new([1; 3], format, TextureUsage::COPY_DST);
    let texture = rig.device.create_texture(&descriptor).unwrap();
    let mut encoder = rig.device.create_command_encoder();
    gone.destroy();
    refused(
        rig.queue.write_buffer(&bare, 0, &[0u32]),
        Validation,
        "write_buffer to (no label): the buffer needs usage COPY_DST, and has VERTEX",
    );
    for error in [
        rig.queue.write_buffer(&gone, 0, &[0u32]).unwrap_err(),
        rig.queue.write_buffers(&[BufferWrite::new(&gone, 0, &[0u32])]).unwrap_err(),
        other.queue.read_buffer::<u8>(&gone, ..).unwrap_err(),
        rig.queue.read_texture::<u8>(&texture, [1; 3]).unwrap_err(),
        encoder.copy_buffer_to_buffer(&bare, 0, &gone, 0, 4).unwrap_err(),
        encoder.copy_buffer_to_texture(&bare, Default::default(), &texture, [1; 3]).unwrap_err(),
        gone.raw().unwrap_err(),
    ] {
        assert!(error.to_string().matches("(no label)").count() < 2, "{error}");
    }
}
