//! The loader under each fault. Its threads race, so which call is the nth varies from run to run.

use vkstage::emulator::Fault;
use vkstage::*;

use super::{NthFault, sweep};
use crate::loader::{load_pattern, small_cap_loader};
use crate::support::*;

const SIZE: u64 = 80 * KIB;

/// Loads a texture and a buffer. Returns the errors, once each has ended.
fn load_both(machine: &Machine, device: &Device, loader: &Loader) -> Vec<Error> {
    let source = || LoadSource::slice(pattern(1, SIZE));
    let texture = loader.load_texture(&rgba(160, 128), TexelOrder::MipMajor, source());
    let buffer = loader.load_buffer(&BufferDescriptor::new(SIZE, COPY), source());
    // While the driver cannot say how far the GPU is, a load can only wait.
    let has_ended = |ready: Option<Result<bool>>| ready != Some(Ok(false));
    let faults = machine.emulator.faults_injected();
    until(|| {
        machine.emulator.faults_injected() > faults + 8
            || has_ended(texture.as_ref().ok().map(Load::is_ready))
                && has_ended(buffer.as_ref().ok().map(Load::is_ready))
    });
    let (queue, is_lost) = (device.queue(), device.is_lost());
    if !is_lost {
        machine.emulator.heal();
    }
    let seen = [
        texture.and_then(|load| read_whole(&queue, &load.wait()?)),
        buffer.and_then(|load| queue.read_buffer(&load.wait()?, ..)),
    ];
    seen.into_iter()
        .filter_map(|seen| seen.map(|seen| assert_same(&seen, &pattern(1, SIZE))).err())
        .collect()
}

#[test]
fn every_fault_ends_a_load_cleanly_or_not_at_all() {
    let faults: [(NthFault, _); 3] = [
        (Fault::out_of_memory, ErrorKind::OutOfMemory),
        (|nth| Fault::out_of_host_memory(nth).times(u64::MAX), ErrorKind::OutOfMemory),
        (Fault::device_lost, ErrorKind::DeviceLost),
    ];
    for (gpu, (fault, expected)) in
        BOTH_KINDS.into_iter().flat_map(|gpu| faults.map(|it| (gpu, it)))
    {
        let machine = Machine::new(layout(gpu));
        let [runs, errors] = sweep(&machine.emulator, fault, |fault| {
            let device = machine.open(untimed()).unwrap();
            machine.emulator.fail(fault);
            let errors = match device.create_loader(&small_cap_loader()) {
                Ok(loader) => {
                    let errors = load_both(&machine, &device, &loader);
                    if expected == ErrorKind::OutOfMemory {
                        let buffer = load_pattern(&loader, 2, KIB).wait().unwrap();
                        assert_same(
                            &device.queue().read_buffer(&buffer, ..).unwrap(),
                            &pattern(2, KIB),
                        );
                    }
                    errors
                }
                Err(error) => vec![error],
            };
            assert!(errors.iter().all(|error| error.kind() == expected), "{errors:?}");
            drop(device);
            machine.assert_torn_down();
            !errors.is_empty()
        });
        assert!(runs > 20 && errors > 5, "{errors} errors in {runs} runs");
    }
}
