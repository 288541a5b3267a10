//! The other tests mean something only if a validation message fails them. These provoke some.

use vkstage::ash::vk;
use vkstage::*;

use crate::common::*;

fn fill_twice_with_no_barrier(rig: &Rig) {
    let buffer = rig.buffer(64, COPY);
    rig.run(|encoder| {
        let raw = encoder.use_buffer(&buffer, .., Access::TRANSFER_WRITE)?;
        let device = &rig.device.raw().device;
        // SAFETY: both fills are of the declared range. They race, but nothing reads the result.
        unsafe {
            encoder.record_raw(|commands| {
                device.cmd_fill_buffer(commands, raw.buffer, raw.offset, raw.size, 1);
                device.cmd_fill_buffer(commands, raw.buffer, raw.offset, raw.size, 2);
            })
        }
    });
}

#[test]
#[should_panic(expected = "SYNC-HAZARD-WRITE")]
fn a_missing_barrier_fails_a_test() {
    fill_twice_with_no_barrier(&Rig::real());
}

#[test]
#[should_panic(expected = "SYNC-HAZARD-WRITE")]
fn a_missing_barrier_fails_a_test_through_the_emulator() {
    fill_twice_with_no_barrier(&Rig::on("nvidia"));
}

#[test]
#[should_panic(expected = "VUID-vkDestroyDevice-device")]
fn a_message_at_teardown_fails_a_test() {
    let rig = Rig::real();
    // SAFETY: the device is live. The fence is left behind on purpose.
    unsafe { rig.device.raw().device.create_fence(&vk::FenceCreateInfo::default(), None) }.unwrap();
}
