//! Every kind of source and resource arrives whole, by every route.

use std::io::{Cursor, Read};
use std::sync::Arc;

use vkstage::ash::vk::{self, Format, ImageLayout};
use vkstage::*;

use super::{file_of, load, load_pattern, small_cap_loader};
use crate::heap;
use crate::support::*;

/// Gives a few bytes at a time, and is interrupted in between.
struct InterruptedReader(Cursor<Vec<u8>>, bool);

impl Read for InterruptedReader {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        self.1 = !self.1;
        let most = out.len().min(7001);
        if self.1 {
            Err(std::io::ErrorKind::Interrupted.into())
        } else {
            self.0.read(&mut out[..most])
        }
    }
}

#[test]
fn each_source_fills_a_buffer_of_any_size() {
    let _watchdog = watchdog();
    for rig in all_gpus() {
        for transfer_queue in [true, false] {
            let loader = rig
                .device
                .create_loader(&small_cap_loader().transfer_queue(transfer_queue))
                .unwrap();
            for size in [0, 5, 150 * KIB + 2] {
                let (data, half) = (pattern(size, size), size / 2);
                let (front, back) = data.split_at(half as usize);
                let file = Arc::new(file_of(&[&[9; 3], &data[..], back, front].concat()));
                let (copy, end) = (data.clone(), 3 + 2 * size);
                let sources = [
                    LoadSource::slice(data.clone()),
                    LoadSource::with(move |writer| writer.extend(copy)),
                    LoadSource::reader(InterruptedReader(
                        Cursor::new([&data[..], &[9]].concat()),
                        false,
                    )),
                    LoadSource::file(file.clone(), 3..3 + size),
                    LoadSource::file_ranges(file, [end - half..end, 3 + size..end - half]),
                ];
                for load in sources.map(|source| load(&loader, size, source)) {
                    assert_same(&rig.read(&load.wait().unwrap()), &data);
                    assert_eq!(
                        (load.is_ready(), load.progress().done, load.progress().total),
                        (Ok(true), size, size)
                    );
                }
            }
        }
        let counters = rig.device.counters();
        assert_eq!(counters.bytes_zeroed_on_gpu, 0);
        assert_eq!(counters.bytes_staged == 0, rig.device.info().unified_memory);
    }
}

#[test]
fn what_a_closure_leaves_is_zero() {
    for rig in any_of(BOTH_KINDS.map(layout), untimed()) {
        let loader = rig.device.create_loader(&small_cap_loader()).unwrap();
        drop(load_pattern(&loader, 1, 100 * KIB).wait());
        let load = load(&loader, 100 * KIB, LoadSource::with(|writer| writer.push(7u8)));
        let buffer = pollster::block_on(load).unwrap();
        assert_same(&rig.read(&buffer), &[vec![7], zeros(100 * KIB - 1)].concat());
    }
}

#[test]
fn a_file_makes_no_copy_on_the_heap() {
    for rig in Rig::unvalidated(["nvidia", "intel"].map(layout), untimed()) {
        let (data, loader) =
            (pattern(1, 8 * MIB), rig.device.create_loader(&Default::default()).unwrap());
        let source = LoadSource::file(file_of(&data), 0..8 * MIB);
        // The three run in turn, on one thread.
        let start = LoadSource::with(|writer| {
            heap::start();
            writer.push(0u64)
        });
        let stop = LoadSource::with(|writer| writer.push(heap::stop().peak as i64));
        let loads = [(8, start), (8 * MIB, source), (8, stop)]
            .map(|(size, source)| load(&loader, size, source));
        let [_, buffer, peak] = loads.map(|load| load.wait().unwrap());
        let peak = rig.queue.read_buffer::<i64>(&peak, ..).unwrap()[0];
        assert!((1..64 << 10).contains(&peak), "{peak} bytes");
        assert_same(&rig.read(&buffer), &data);
    }
}

/// Loads a texture, and compares each layer of each level with its part of the data.
#[track_caller]
fn check_texture(
    device: &Device,
    loader: &Loader,
    descriptor: TextureDescriptor<'_>,
    order: TexelOrder,
) {
    let TextureDescriptor { size, mip_level_count, dimension, .. } = descriptor;
    let (block, is_3d) =
        (TexelBlock::of(descriptor.format).unwrap(), dimension == TextureDimension::D3);
    let layers = if is_3d { 1 } else { size[2] };
    let extent =
        |level: u32| [size[0], size[1], size[2] / layers].map(|side| (side >> level).max(1));
    let mut parts = Vec::from_iter(
        (0..mip_level_count).flat_map(|level| (0..layers).map(move |layer| (level, layer))),
    );
    if order == TexelOrder::LayerMajor {
        parts.sort_by_key(|&(_, layer)| layer);
    }
    let data = pattern(3, parts.iter().map(|&(level, _)| block.bytes_in(extent(level))).sum());

    assert_eq!(descriptor.data_size(), Ok(data.len() as u64));
    let load = loader.load_texture(&descriptor, order, LoadSource::slice(data.clone())).unwrap();
    let texture = load.wait().unwrap();
    let is_sampled = descriptor.usage.contains(TextureUsage::TEXTURE_BINDING);
    assert_eq!(texture.layout() == ImageLayout::SHADER_READ_ONLY_OPTIMAL, is_sampled);
    let read = |&(level, layer): &(u32, u32)| {
        let place = TexelCopyTextureInfo::new(&texture).mip_level(level).origin([0, 0, layer]);
        device.queue().read_texture::<u8>(place, extent(level)).unwrap()
    };
    assert_same(&parts.iter().flat_map(read).collect::<Vec<_>>(), &data);
}

fn sampled(size: [u32; 3], format: Format, levels: u32) -> TextureDescriptor<'static> {
    let usage = TextureUsage::TEXTURE_BINDING | TextureUsage::COPY_SRC;
    TextureDescriptor::new(size, format, usage).mip_level_count(levels).partial_blocks(true)
}

#[test]
fn a_texture_takes_all_its_levels_and_layers_at_any_granularity() {
    let _watchdog = watchdog();
    let mut whole_levels = layout("nvidia");
    whole_levels.queue_families[1].min_image_transfer_granularity = vk::Extent3D::default();
    for rig in
        real_and([layout("nvidia"), layout("amd-rebar"), layout("mali"), whole_levels], untimed())
    {
        let loader = rig.device.create_loader(&small_cap_loader()).unwrap();
        let solid = |size| sampled(size, Format::R8_UINT, 3).dimension(TextureDimension::D3);
        let mut unsampled = sampled([333, 77, 1], Format::R8_UINT, 2);
        unsampled.usage = TextureUsage::COPY_SRC;
        for (descriptor, order) in [
            (sampled([101, 90, 3], Format::R32_UINT, 7), TexelOrder::MipMajor),
            (sampled([101, 90, 3], Format::R32_UINT, 7), TexelOrder::LayerMajor),
            (sampled([500, 130, 1], Format::BC7_UNORM_BLOCK, 1), TexelOrder::MipMajor),
            (unsampled, TexelOrder::MipMajor),
            (solid([41, 40, 21]), TexelOrder::LayerMajor),
            // Eight slices are more than staging holds, so AMD's transfer queue cannot take this.
            (solid([128, 100, 9]), TexelOrder::MipMajor),
        ] {
            if rig.can_copy(&descriptor) {
                check_texture(&rig.device, &loader, descriptor, order);
            }
        }
        let counters = rig.device.counters();
        assert_eq!(counters.subresources_zeroed, 0);
        assert_eq!(counters.transfer_submits > 0, loader.has_transfer_queue());
    }
}

#[test]
fn textures_are_acquired_together_once_and_only_if_they_are_used() {
    let rig = Rig::on("amd-rebar");
    let loader = rig.device.create_loader(&small_cap_loader()).unwrap();
    let load = |_| {
        let source = LoadSource::slice([5u32]);
        loader
            .load_texture(&sampled([1; 3], Format::R32_UINT, 1), TexelOrder::MipMajor, source)
            .unwrap()
    };
    let textures = [0; 10].map(load).map(|load| load.wait().unwrap());
    let use_some = |encoder: &mut CommandEncoder| {
        textures[1..]
            .iter()
            .try_for_each(|it| encoder.use_texture_always(it, TextureAccess::SAMPLED).map(drop))
    };
    for barriers in [1, 0] {
        let before = rig.emulator().counts();
        rig.run(use_some);
        assert_eq!(rig.emulator().counts().since(&before).barriers, barriers);
    }
    assert_eq!(read_whole(&rig.queue, &textures[9]).unwrap(), 5u32.to_ne_bytes());
}

#[test]
fn an_engine_lends_a_queue_of_any_family() {
    let rig = Rig::on("nvidia");
    let RawDevice { instance, physical_device, .. } = rig.device.raw().clone();
    let queues = [0, 1, 2].map(|family| {
        vk::DeviceQueueCreateInfo::default().queue_family_index(family).queue_priorities(&[1.0; 2])
    });
    let (needs, info) = (
        Device::requirements(&untimed()),
        vk::DeviceCreateInfo::default().queue_create_infos(&queues),
    );
    // SAFETY: the layout has those queues, one device at a time has them, and all are gone at the end.
    unsafe {
        let host = needs.create_device(&instance, physical_device, &info, None).unwrap();
        let raw =
            RawDevice::new(instance, physical_device, host.clone(), host.get_device_queue(0, 0), 0);
        let absent = Device::from_raw(raw.clone().transfer_queue(raw.queue, 3), &untimed());
        assert_eq!(kind(absent), ErrorKind::Validation);
        for (family, others) in [(0, vec![]), (1, vec![]), (2, vec![]), (1, vec![2]), (2, vec![2])]
        {
            let raw = raw.clone().transfer_queue(host.get_device_queue(family, 1), family);
            let device = Device::from_raw(raw.other_queue_families(others), &untimed()).unwrap();
            let loader = device.create_loader(&small_cap_loader()).unwrap();
            check_texture(
                &device,
                &loader,
                sampled([9, 9, 2], Format::R32_UINT, 2),
                TexelOrder::MipMajor,
            );
            let buffer = load_pattern(&loader, 1, KIB).wait().unwrap();
            assert_same(&device.queue().read_buffer(&buffer, ..).unwrap(), &pattern(1, KIB));
            assert!(device.counters().transfer_submits >= 2);
        }
        host.destroy_device(None);
    }
}
