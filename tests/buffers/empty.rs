//! Empty ranges and buffers are validated, and then nothing. The emulator reports any size of 0.

use vkstage::*;

use crate::common::*;
use crate::support::*;

#[test]
fn empty_ranges_and_empty_buffers_give_vulkan_no_work() {
    for rig in every_gpu() {
        for size in [0, 16] {
            let [plain, upload, readback] = [COPY, UPLOAD, READBACK].map(|it| rig.buffer(size, it));
            let cost = rig.cost(|| {
                rig.write(&plain, size, &[]);
                rig.queue.write_buffer_with(&plain, size.., |_| Ok(())).unwrap();
                rig.run(|encoder| {
                    encoder.copy_buffer_to_buffer(&upload, size, &plain, 0, None)?;
                    encoder.write_buffer::<u8>(&plain, size, &[])?;
                    encoder.clear_buffer(&readback, size..)
                });
                for (buffer, mode) in [(&upload, MapMode::Write), (&readback, MapMode::Read)] {
                    buffer.map_async(mode, size..).unwrap().wait().unwrap();
                    assert!(buffer.get_mapped_range::<u64>(size..).unwrap().is_empty());
                    buffer.unmap().unwrap();
                }
                assert_eq!(rig.queue.read_buffer::<u8>(&plain, size..), Ok(vec![]));
                rig.wait_idle();
            });
            let it = cost.driver;
            assert_eq!(
                [it.copy_commands, it.fills, it.barriers, it.flushes, it.invalidates],
                [0; 5]
            );
        }
    }
}

#[test]
fn an_empty_buffer_can_be_made_in_every_way() {
    for rig in every_gpu() {
        let mapped = rig.mapped(0, COPY);
        fill_and_unmap(&mapped, 0, &[]);
        let dedicated = rig.device.create_buffer(&BufferDescriptor::new(0, COPY).dedicated(true));
        for buffer in [mapped, dedicated.unwrap(), rig.filled(&[], COPY), rig.filled(&[], UPLOAD)] {
            assert_eq!((buffer.raw().unwrap().size, rig.read(&buffer)), (0, vec![]));
        }
    }
}

#[test]
fn empty_calls_are_still_validated() {
    let rig = Rig::real();
    let (plain, mapped) = (rig.buffer(16, COPY), rig.mapped(16, COPY));
    let vertices = rig.buffer(16, Usage::VERTEX);
    let empty_copy = rig.encode(|encoder| encoder.copy_buffer_to_buffer(&mapped, 0, &plain, 0, 0));
    let kinds = [
        kind(rig.queue.write_buffer::<u8>(&plain, 20, &[])),
        kind(rig.queue.write_buffer::<u8>(&plain, 2, &[])),
        kind(rig.queue.write_buffer::<u8>(&mapped, 0, &[])),
        kind(rig.queue.write_buffer::<u8>(&vertices, 0, &[])),
        kind(rig.queue.read_buffer::<u8>(&mapped, 0..0)),
        kind(rig.device.create_command_encoder().clear_buffer(&vertices, 0..0)),
        kind(rig.queue.submit([empty_copy])),
    ];
    assert_eq!(kinds, [ErrorKind::Validation; 7]);
    assert_eq!(kind(plain.get_mapped_range::<u8>(0..0)), ErrorKind::Operation);
}
