//! Fails each fallible Vulkan call of a scenario in turn.

mod loads;
mod model;
mod scenario;

use std::cell::Cell;

use vkstage::emulator::{Emulator, Fault};
use vkstage::*;

use crate::support::*;

type NthFault = fn(u64) -> Fault;

/// Says which run a panic came from.
struct Running(Fault);

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("with {:?}", self.0);
        }
    }
}

fn options() -> Options {
    untimed().staging_cap(scenario::STAGING_CAP).buffer_device_address(has_device_addresses())
}

fn has_device_addresses() -> bool {
    static ANSWER: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
    let options = Options::default().buffer_device_address(true);
    *ANSWER.get_or_init(|| Device::new(&DeviceDescriptor::default().options(options)).is_ok())
}

/// Calls `run` with a fault at each call in turn, until that is past its last call. `run` schedules
/// the fault, and says whether an error reached the program.
///
/// Returns how many runs had a fault, and how many had an error.
fn sweep(
    emulator: &Emulator,
    fault: impl Fn(u64) -> Fault,
    run: impl Fn(Fault) -> bool,
) -> [u64; 2] {
    let [mut runs, mut errors] = [0, 0];
    loop {
        let (_watchdog, running) = (watchdog(), Running(fault(runs + 1)));
        let before = emulator.faults_injected();
        errors += u64::from(run(running.0));
        emulator.heal();
        if emulator.faults_injected() == before {
            return [runs, errors];
        }
        runs += 1;
    }
}

/// Every run adopts the same Vulkan device, which is much quicker than making one.
fn sweep_shortages(gpu: &str, fault: NthFault, times: u64) -> [u64; 2] {
    let machine = Machine::new(layout(gpu));
    let (host, emulator) = (machine.open(options()).unwrap(), &machine.emulator);
    let engines = EnginesObjects::new(&host);
    let hosts_objects = emulator.leaks();
    let tally = sweep(
        emulator,
        |nth| fault(nth).times(times),
        |fault| {
            emulator.fail(fault);
            let failed = adopting(&host, options(), |device| match device {
                Ok(device) => {
                    let failed = scenario::run(&device, emulator, &engines).unwrap();
                    // A teardown that can never confirm that the GPU is done has a test of its own.
                    if times == u64::MAX {
                        emulator.heal();
                    }
                    failed
                }
                Err(error) => {
                    assert_eq!(error.kind(), ErrorKind::OutOfMemory, "{error}");
                    true
                }
            });
            machine.assert_valid();
            assert_eq!(emulator.leaks().len(), hosts_objects.len(), "{:#?}", emulator.leaks());
            failed
        },
    );
    drop((engines, host));
    machine.assert_torn_down();
    tally
}

/// The library tries again in places, so only a run of failures reaches some of its error paths.
fn sweep_runs_of_shortages(gpu: &str, fault: NthFault) {
    let [once, twice, lasting] = [1, 2, u64::MAX].map(|times| sweep_shortages(gpu, fault, times));
    assert!(once[0] > 100, "the scenario made only {} fallible calls", once[0]);
    assert!(0 < once[1] && once[1] < twice[1] && twice[1] < lasting[1]);
}

fn sweep_losses(gpu: &str) {
    let machine = Machine::new(layout(gpu));
    let [runs, errors] = sweep(&machine.emulator, Fault::device_lost, |fault| {
        let device = machine.open(options()).unwrap();
        let engines = EnginesObjects::new(&device);
        machine.emulator.fail(fault);
        let outcome = scenario::run(&device, &machine.emulator, &engines);
        if let Err(error) = &outcome {
            assert_eq!(error.kind(), ErrorKind::DeviceLost, "{error}");
            assert_eq!(kind(device.queue().submit([])), ErrorKind::DeviceLost);
        }
        drop((engines, device));
        machine.assert_torn_down();
        outcome.is_err()
    });
    assert!(runs > 100 && errors > 100, "{errors} errors in {runs} runs");
}

#[test]
fn out_of_device_memory_on_a_discrete_gpu() {
    sweep_runs_of_shortages("nvidia", Fault::out_of_memory);
}

#[test]
fn out_of_device_memory_on_a_non_coherent_unified_gpu() {
    sweep_runs_of_shortages("mali", Fault::out_of_memory);
}

#[test]
fn out_of_host_memory_on_a_discrete_gpu() {
    sweep_runs_of_shortages("nvidia", Fault::out_of_host_memory);
}

#[test]
fn out_of_host_memory_on_a_non_coherent_unified_gpu() {
    sweep_runs_of_shortages("mali", Fault::out_of_host_memory);
}

#[test]
fn device_loss_on_a_discrete_gpu() {
    sweep_losses("nvidia");
}

#[test]
fn device_loss_on_a_non_coherent_unified_gpu() {
    sweep_losses("mali");
}

/// The scenario's writes are too small to be submitted piece by piece while they are filled.
#[test]
fn a_lasting_shortage_during_a_write_that_overlaps_its_copies() {
    let rig = Rig::with(layout("nvidia"), untimed().staging_cap(8 * MIB));
    let (buffer, source) = (rig.buffer(9 * MIB, COPY), pattern(1, 10 * MIB));
    let model = model::Model::new(&rig.device, rig.emulator());
    model.add(&buffer, zeros(9 * MIB));
    let (next, cut_short) = (Cell::new(0), Cell::new(0));
    sweep(
        rig.emulator(),
        |nth| Fault::out_of_memory(nth).times(u64::MAX),
        |fault| {
            let data = &source[next.replace(next.get() + 1)..][..9 * MIB as usize];
            rig.emulator().fail(fault);
            let write = |data: &[u8]| {
                rig.queue.write_buffer(&buffer, 0, data).inspect_err(|error| {
                    cut_short.set(cut_short.get() + u64::from(error.bytes_written() > 0))
                })
            };
            model.write(&buffer, 0, data, write).unwrap();
            rig.emulator().heal();
            model.check().unwrap();
            model.saw_an_error.take()
        },
    );
    assert!(cut_short.get() > 0);
}

#[test]
fn every_shortage_while_small_writes_are_scattered() {
    for times in [1, u64::MAX] {
        let machine = Machine::new(layout("nvidia"));
        let scattered = Cell::new(0);
        let fault = |nth| Fault::out_of_host_memory(nth).times(times);
        let [runs, _] = sweep(&machine.emulator, fault, |fault| {
            let device = machine.open(untimed()).unwrap();
            let buffer = device.create_buffer(&BufferDescriptor::new(8 * KIB, COPY)).unwrap();
            let writes = (0..1024).map(|index| BufferWrite::new(&buffer, 8 * index, &[7u32]));
            device.queue().write_buffers(&Vec::from_iter(writes)).unwrap();
            machine.emulator.fail(fault);
            let failed = device.queue().submit([]).is_err();
            machine.emulator.heal();
            assert_eq!(
                device.queue().read_buffer::<[u32; 2]>(&buffer, ..).unwrap(),
                [[7, 0]; 1024]
            );
            scattered.set(scattered.get() + device.counters().scatter_dispatches.min(1));
            drop((buffer, device));
            machine.assert_torn_down();
            failed
        });
        assert!((1..runs).contains(&scattered.get()), "some runs scatter, and some copy");
    }
}

/// The other thread is inside `vkAllocateMemory`, so its fault can come at the end of that as well.
#[test]
fn every_fault_while_another_thread_allocates_with_the_lock_released() {
    let faults: [NthFault; 2] =
        [|nth| Fault::out_of_memory(nth).times(u64::MAX), Fault::device_lost];
    for fault in faults {
        let machine = Machine::new(layout("nvidia"));
        let emulator = &machine.emulator;
        let [_, errors] = sweep(emulator, fault, |fault| {
            let device = machine.open(untimed().stall_timeout(BRIEF)).unwrap();
            let fill = |data: &[u8]| {
                let buffer = device.create_buffer_init(&BufferInitDescriptor::new(data, COPY))?;
                assert_same(&device.queue().read_buffer(&buffer, ..)?, data);
                Ok(())
            };
            emulator.park_memory_calls(1);
            let outcomes: [Result<()>; 2] = std::thread::scope(|scope| {
                let other = scope.spawn(|| fill(&[1; 64]));
                until(|| emulator.parked() == 1);
                emulator.fail(fault);
                let own = fill(&[2; 64]);
                emulator.park_memory_calls(0);
                [own, other.join().unwrap()]
            });
            emulator.heal();
            let given: u64 = emulator.heap_usage().iter().map(|heap| heap.used).sum();
            assert_eq!(device.memory_report().total().allocated, given);
            assert_eq!(fill(&[3; 64]).is_ok(), !device.is_lost());
            drop(device);
            machine.assert_torn_down();
            outcomes.iter().any(Result::is_err)
        });
        assert!(errors > 10);
    }
}

#[test]
fn every_fault_while_opening_and_closing_a_device() {
    let machine = Machine::new(layout("nvidia"));
    let faults: [(NthFault, _); 3] = [
        (Fault::out_of_memory, ErrorKind::OutOfMemory),
        (|nth| Fault::out_of_host_memory(nth).times(u64::MAX), ErrorKind::OutOfMemory),
        (Fault::device_lost, ErrorKind::DeviceLost),
    ];
    for (fault, expected) in faults {
        let [_, errors] = sweep(&machine.emulator, fault, |fault| {
            machine.emulator.fail(fault);
            let error = machine.open(untimed()).err();
            machine.assert_torn_down();
            error.inspect(|error| assert_eq!(error.kind(), expected, "{error}")).is_some()
        });
        assert!(errors > 0);
    }
}

#[test]
fn a_driver_that_cannot_say_the_gpu_is_done_gets_nothing_freed() {
    let _watchdog = watchdog();
    let machine = Machine::new(layout("nvidia"));
    let device = machine.open(untimed()).unwrap();
    device.create_buffer_init(&BufferInitDescriptor::new(&[7u32], COPY)).unwrap();
    machine.emulator.hold();
    device.queue().submit([]).unwrap();
    let allocations = machine.emulator.live_allocations();
    machine.emulator.fail(Fault::out_of_host_memory(1).times(u64::MAX));
    drop(device);
    assert_eq!(machine.emulator.live_allocations(), allocations);
    machine.emulator.heal();
    machine.emulator.resume();
    machine.assert_valid();
}
