//! Allocations and memory held, while resources come and go.

use fastrand::Rng;

use super::*;

#[test]
fn a_bare_device_takes_no_memory_and_light_use_under_32_mebibytes() {
    for rig in emulated_gpus() {
        assert_eq!(held(&rig), 0);
        let _kept = (rig.mapped(KIB, COPY), rig.buffer(KIB, READBACK));
        for resource in KINDS.map(|kind| kind.make(&rig, 64 * KIB)) {
            resource.write(&rig, &pattern(1, 64 * KIB)).unwrap();
            assert_same(&resource.read(&rig), &pattern(1, 64 * KIB));
        }
        assert!(peak(&rig) < 32 * MIB);
    }
}

#[test]
fn a_cache_that_grows_a_little_each_step_reuses_its_memory() {
    each_kind_on_each_gpu(untimed(), |rig, kind| {
        for (count, size) in [(64, 4200 * KIB), (64, 700 * KIB), (8, 17 * MIB)] {
            let mut cache = Vec::from_iter((0..count).map(|_| kind.make(rig, size)));
            let cost = counting(rig, || {
                for step in 1..=100 {
                    cache.iter_mut().for_each(|old| *old = kind.make(rig, size + step * 2 * KIB));
                }
            });
            assert!(cost.allocations < 100, "{} of {size} bytes", cost.allocations);
            drop(cache);
            rig.device.trim().unwrap();
        }
    });
}

#[test]
fn what_each_step_makes_and_drops_stays_warm() {
    let steps: [&[&[u64]]; 5] = [
        &[&[16 * MIB; 8]],
        &[&[80 * MIB]],
        &[&[16 * MIB]],
        &[&[MIB; 150]],
        &[&[40 * MIB], &[64 * MIB, 4 * KIB]],
    ];
    each_kind_on_each_gpu(untimed(), |rig, kind| {
        for phases in steps {
            drop(kind.make(rig, 60 * MIB));
            let step = |_| {
                for sizes in phases {
                    drop(Vec::from_iter(sizes.iter().map(|&size| kind.make(rig, size))));
                }
                rig.queue.submit([]).unwrap();
            };
            step(0);
            assert_eq!(counting(rig, || (0..20).for_each(step)).allocations, 0, "{phases:?}");
            rig.device.trim().unwrap();
        }
    });
}

#[test]
fn the_block_cache_keeps_to_its_limit_and_yields_to_the_drivers_budget() {
    for kind in KINDS {
        let rig = quick(layout("nvidia"), untimed().warm_limit(64 * MIB));
        drop([0; 32].map(|_| kind.make(&rig, 8 * MIB)));
        let full = held(&rig);
        assert!((54 * MIB..=64 * MIB).contains(&full));

        rig.emulator().set_heap_budget(0, 40 * MIB);
        rig.device.poll().unwrap();
        assert!((30 * MIB..=40 * MIB).contains(&held(&rig)));
        rig.emulator().reset_peaks();
        let _new = kind.make(&rig, 28 * MIB);
        assert!(peak(&rig) <= 40 * MIB);
    }
}

#[test]
fn a_few_survivors_keep_little_memory_and_the_report_tells_the_truth() {
    each_kind_on_each_gpu(untimed(), |rig, kind| {
        for size in [MIB, 512 * KIB, 3 * MIB] {
            let mut all = Vec::from_iter((0..1000 * MIB / size).map(|_| kind.make(rig, size)));
            assert!(held(rig) < 1100 * MIB);
            Rng::with_seed(1).shuffle(&mut all);
            all.truncate(all.len() / 50);
            rig.device.trim().unwrap();
            assert!(held(rig) <= 256 * MIB, "{} MiB for {size}", held(rig) / MIB);
        }
    });
}

#[test]
fn resources_that_are_written_and_dropped_with_no_submit_do_not_pile_up() {
    for size in [4 * MIB, 256 * KIB, 20 * MIB] {
        each_kind_on_each_gpu(untimed(), |rig, kind| {
            for _ in 0..800 * MIB / size {
                kind.make(rig, size).write(rig, &[1; 16 * KIB as usize]).unwrap();
                rig.device.poll().unwrap();
            }
            assert!(peak(rig) <= 128 * MIB, "{} MiB", peak(rig) / MIB);
        });
    }
}

#[test]
fn meshes_that_are_replaced_at_random_hold_little_more_than_their_bytes() {
    let (rig, mut rng) = (quick(layout("nvidia"), untimed()), Rng::with_seed(1));
    let mesh = |rng: &mut Rng| rig.buffer((256.0 * (15.0 * rng.f64()).exp2()) as u64, COPY);
    let mut meshes = Vec::from_iter((0..600).map(|_| mesh(&mut rng)));
    for (count, settling, replacements) in [(600, 0, 48_000), (60, 2400, 4800)] {
        meshes.truncate(count);
        for replacement in 0..replacements {
            meshes[rng.usize(..count)] = mesh(&mut rng);
            if replacement >= settling && replacement % 16 == 0 {
                let (held, live) = (held(&rig), meshes.iter().map(Buffer::size).sum::<u64>());
                assert!(
                    held <= live * 3 / 2 + 72 * MIB,
                    "{held} for {live}, at {replacement} among {count}"
                );
            }
        }
    }
}

#[test]
fn loading_768_mebibytes_takes_no_more_than_the_cap_besides() {
    let data = pattern(1, 64 * MIB);
    for size in [MIB, 64 * MIB] {
        let rig = quick(layout("nvidia"), untimed());
        let load = |_| rig.filled(&data[..size as usize], COPY);
        let _level = Vec::from_iter((0..768 * MIB / size).map(load));
        assert!(peak(&rig) <= (768 + 32) * MIB, "{} MiB", peak(&rig) / MIB);
    }
}
