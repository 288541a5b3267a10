//! One program that makes every public call that reaches the driver.

use vkstage::ash::vk;
use vkstage::emulator::Emulator;
use vkstage::*;

use super::model::Model;
use crate::support::*;

pub const STAGING_CAP: u64 = 64 * KIB;
const SMALL: u64 = 1024;
const LARGE: u64 = STAGING_CAP + 8 * KIB;

/// Returns whether any call ran out of memory. It ends with work in flight.
pub fn run(device: &Device, emulator: &Emulator, engines: &EnginesObjects) -> Result<bool> {
    let scenario = Scenario { device, queue: device.queue(), model: Model::new(device, emulator) };
    device.record_events(true);
    let (source, target) = scenario.create_and_write()?;
    scenario.encode_and_map(&source, &target)?;
    scenario.use_textures(&source, &target, engines.image)?;
    scenario.stream_a_frame(&source, &target)?;
    scenario.act_as_an_engine(&target, engines.commands)?;

    let model = &scenario.model;
    source.destroy();
    model.remove(&source);
    model.call(|| device.wait_idle(FOREVER))?;
    model.call(|| device.trim())?;
    assert_eq!(device.memory_report().staging(), MemoryUse::default());
    model.call(|| model.check())?;
    scenario.submit(|encoder| encoder.clear_buffer(&target, ..))?;
    assert!(device.take_events().len() as u64 > device.counters().submits);
    Ok(model.saw_an_error.get())
}

struct Scenario<'a> {
    device: &'a Device,
    queue: Queue,
    model: Model<'a>,
}

impl Scenario<'_> {
    fn buffer(&self, descriptor: BufferDescriptor<'_>) -> Result<Buffer> {
        let buffer = self.model.call(|| self.device.create_buffer(&descriptor.label("swept")))?;
        self.model.add(&buffer, zeros(descriptor.size));
        Ok(buffer)
    }

    /// A refused submit consumes its commands, so each attempt encodes them anew.
    fn submit(&self, encode: impl Fn(&mut CommandEncoder) -> Result<()>) -> Result<Submission> {
        self.model.call(|| {
            let mut encoder = self.device.create_command_encoder();
            encode(&mut encoder)?;
            self.queue.submit([encoder.finish()?])
        })
    }

    /// A request that fails on its way stays pending, and one that fails at the end is over.
    fn map(
        &self,
        buffer: &Buffer,
        mode: MapMode,
        wait: fn(MapRequest) -> Result<()>,
    ) -> Result<()> {
        self.model.call(|| {
            let mapped = buffer.map_async(mode, ..).and_then(wait);
            mapped.or_else(|error| buffer.unmap().and(Err(error)))
        })?;
        assert_same(&buffer.get_mapped_range::<u8>(..)?, &self.model.get(buffer));
        Ok(())
    }

    /// Views and `unmap` have no out-of-memory error, so they get no second attempt.
    fn fill_and_unmap(&self, buffer: &Buffer, data: &[u8]) -> Result<()> {
        buffer.get_mapped_range_mut(8..8 + data.len() as u64)?.copy_from_slice(data);
        self.model.put(buffer, 8, data);
        buffer.unmap()
    }

    fn create_and_write(&self) -> Result<(Buffer, Buffer)> {
        let Self { device, queue, model } = self;
        let contents = pattern(1, SMALL);
        let source = model
            .call(|| device.create_buffer_init(&BufferInitDescriptor::new(&contents, COPY)))?;
        model.add(&source, contents);
        let target = BufferDescriptor::new(4 * SMALL, COPY | Usage::STORAGE);
        let target = self.buffer(target.mapped_at_creation(true).dedicated(true))?;
        self.fill_and_unmap(&target, &pattern(2, 100))?;

        // They overlap, so a refused submit has to keep their order.
        model.write(&target, 64, &pattern(3, 128), |data| queue.write_buffer(&target, 64, data))?;
        model.write(&target, 96, &pattern(4, 16), |data| {
            queue.try_write_buffer(&target, 96, data)
        })?;
        model.write(&target, 100, &pattern(5, 200), |data| {
            queue.write_buffer_elements(&target, 100, data, 0, None)
        })?;
        model.write(&source, 0, &pattern(6, 32), |data| {
            queue.write_buffer_with(&source, ..32, |writer| writer.write(data))
        })?;

        // So many gaps that they are zeroed by a copy.
        let strided = self.buffer(BufferDescriptor::new(160, COPY))?;
        for offset in (0..160).step_by(8) {
            model.write(&strided, offset, &[5; 4], |data| {
                queue.write_buffer(&strided, offset, data)
            })?;
        }
        self.submit(|encoder| encoder.use_buffer(&strided, .., Access::TRANSFER_READ).map(drop))?;

        let large = self.buffer(BufferDescriptor::new(LARGE + 4, COPY | Usage::STORAGE))?;
        // From here on it is staged even in unified memory.
        model.call(|| large.use_always(Access::STORAGE_READ))?;
        model.write(&large, 4, &pattern(7, LARGE), |data| queue.write_buffer(&large, 4, data))?;
        let mut seen = zeros(20 * KIB + 1);
        model.call(|| queue.read_buffer_into(&large, LARGE - 20 * KIB, &mut seen))?;
        assert_same(&seen, &model.get(&large)[(LARGE - 20 * KIB) as usize..][..seen.len()]);
        model.remove(&large);
        Ok((source, target))
    }

    fn encode_and_map(&self, source: &Buffer, target: &Buffer) -> Result<()> {
        let Self { device, queue, model } = self;
        let upload = self.buffer(BufferDescriptor::new(SMALL, UPLOAD))?;
        self.map(&upload, MapMode::Write, |request| request.wait())?;
        self.fill_and_unmap(&upload, &pattern(8, 40))?;

        // The copies read bytes that were never written, and overwrite others.
        let readback = self.buffer(BufferDescriptor::new(3 * SMALL, READBACK))?;
        let submission = self.submit(|encoder| {
            encoder.copy_buffer_to_buffer(&upload, 0, &readback, 0, None)?;
            encoder.copy_buffer_to_buffer(target, 0, &readback, SMALL, SMALL)?;
            encoder.clear_buffer(source, 8..16)?;
            encoder.write_buffer(&readback, 2 * SMALL, &[9u8; 8])
        })?;
        model.put(&readback, 0, &model.get(&upload));
        model.put(&readback, SMALL, &model.get(target)[..SMALL as usize]);
        model.put(source, 8, &[0; 8]);
        model.put(&readback, 2 * SMALL, &[9; 8]);
        model.call(|| submission.is_done())?;
        model.write(&readback, 0, &[10; 4], |data| queue.write_buffer(&readback, 0, data))?;
        self.map(&readback, MapMode::Read, pollster::block_on)?;
        readback.unmap()?;
        model.call(|| submission.wait())?;

        let mut ring = StagingRing::new(device, 64, 64);
        for byte in [11, 12] {
            let mut encoder = device.create_command_encoder();
            model.call(|| ring.write::<u8>(&mut encoder, &readback, ..64))?.fill(byte);
            let mut commands = Some(encoder.finish()?);
            let mut is_first_attempt = false;
            model.call(|| {
                is_first_attempt = commands.is_some();
                ring.submit(commands.take())
            })?;
            if is_first_attempt {
                model.put(&readback, 0, &[byte; 64]);
            }
            model.call(|| ring.recall())?;
        }
        model.call(|| device.poll()).map(drop)
    }

    fn use_textures(&self, source: &Buffer, target: &Buffer, image: vk::Image) -> Result<()> {
        let Self { device, queue, model } = self;
        let texture = model.call(|| device.create_texture(&rgba(64, 3).label("swept")))?;
        model.add(&texture, zeros(768));
        let rows = TexelCopyBufferLayout::default().bytes_per_row(256);
        self.submit(|encoder| {
            encoder.copy_buffer_to_texture(source, rows, &texture, [64, 1, 1])?;
            encoder.copy_texture_to_buffer(&texture, target, rows.offset(SMALL), [64, 3, 1])
        })?;
        model.put(&texture, 0, &model.get(source)[..256]);
        model.put(target, SMALL, &model.get(&texture));

        // Boxes that overlap, so a refused submit has to keep their order. The last is in an encoder.
        for (byte, x, width) in [(20, 0, 40), (21, 30, 20), (22, 35, 4), (23, 10, 2), (24, 8, 8)] {
            let corner = TexelCopyTextureInfo::new(&texture).origin([x, 1, 0]);
            let (data, size) = (vec![byte; 4 * width as usize], [width, 1, 1]);
            let write = |data: &[u8]| queue.write_texture(corner, data, Default::default(), size);
            model.write(&texture, 256 + 4 * u64::from(x), &data, write)?;
        }
        self.submit(|encoder| encoder.write_texture(&texture, &[25u8; 80], rows, [20, 1, 1]))?;
        model.put(&texture, 0, &[25; 80]);

        let wide = model.call(|| device.create_texture(&rgba(2560, 7)))?;
        model.add(&wide, zeros(70 * KIB));
        model.write(&wide, 0, &pattern(13, 70 * KIB), |data| write_whole(queue, &wide, data))?;
        let last_row = TexelCopyTextureInfo::new(&wide).origin([0, 6, 0]);
        let seen = model.call(|| queue.read_texture::<u8>(last_row, [2560, 1, 1]))?;
        assert_same(&seen, &model.get(&wide)[60 * KIB as usize..]);
        wide.destroy();
        model.remove(&wide);

        let (format, usage) = (vk::Format::BC1_RGB_UNORM_BLOCK, TextureUsage::COPY_SRC);
        let compressed = TextureDescriptor::new([8, 8, 1], format, usage);
        model.add(&model.call(|| device.create_texture(&compressed))?, zeros(32));

        let descriptor = EnginesObjects::image_descriptor();
        // SAFETY: the image matches, outlives the device's work, and has no other user.
        let import =
            || unsafe { device.import_texture(image, &descriptor, vk::ImageLayout::UNDEFINED) };
        model.add(&model.call(import)?, zeros(64));
        Ok(())
    }

    fn stream_a_frame(&self, source: &Buffer, target: &Buffer) -> Result<()> {
        let Self { device, queue, model } = self;
        model.write(source, 40, &pattern(14, 24), |data| {
            queue.write_buffers(&[
                BufferWrite::new(source, 40, &data[..8]),
                BufferWrite::new(source, 48, &data[8..]),
            ])
        })?;
        let ring = FrameRingDescriptor::new(256, Usage::COPY_SRC);
        let ring = model.call(|| device.create_frame_ring(&ring))?;
        // The second frame needs the space of the first.
        for data in [pattern(15, 200), pattern(16, 200)] {
            let request = model.call(|| {
                let mut encoder = device.create_command_encoder();
                let from = encoder.use_frame_ring(&ring)?.push(&data)?;
                copy_from_ring(device, &mut encoder, from, target, 0)?;
                let request = encoder.read_buffer::<u8>(target, ..200)?;
                queue.submit([encoder.finish()?]).map(|_| request)
            })?;
            model.put(target, 0, &data);
            assert_same(&model.call(|| request.wait())?, &data);
        }
        Ok(())
    }

    fn act_as_an_engine(&self, target: &Buffer, own: vk::CommandBuffer) -> Result<()> {
        let Self { device, queue, model } = self;
        let texture = model.call(|| device.create_texture(&rgba(2, 2)))?;
        model.add(&texture, zeros(16));
        model.call(|| {
            let mut encoder = device.create_command_encoder();
            encoder.use_texture(&texture, TextureAccess::TRANSFER_READ)?;
            let raw = encoder.use_buffer(target, 3 * SMALL.., Access::TRANSFER_WRITE)?;
            // A failure leaves the declarations standing, so this is tried again by itself.
            // SAFETY: the fill is within the declared range, the engine's own commands are empty,
            // and the submit has no semaphores.
            unsafe {
                let fill = |commands| {
                    device.raw().device.cmd_fill_buffer(commands, raw.buffer, raw.offset, 16, !0)
                };
                model.call(|| encoder.record_raw(fill))?;
                encoder.execute_raw(own);
                let commands = [encoder.finish()?];
                queue.with_lock(|_| queue.submit_with(&SubmitDescriptor::default(), commands))
            }
        })?;
        model.put(target, 3 * SMALL, &[0xff; 16]);
        let mipped = model.call(|| device.create_texture(&rgba(2, 2).mip_level_count(2)))?;
        model.add(&mipped, zeros(16));
        model.call(|| {
            let mut uses = device.create_command_encoder();
            uses.generate_mipmaps([&mipped])?;
            uses.use_texture_always(&mipped, TextureAccess::TRANSFER_READ)?;
            uses.use_buffer(target, .., Access::STORAGE_WRITE)?;
            queue.submit_raw(uses, drop)
        })?;
        target.raw()?;
        texture.raw()?;
        if device.options().buffer_device_address {
            assert_ne!(target.device_address()?, 0);
        }
        model.call(|| pollster::block_on(queue.on_submitted_work_done()?))
    }
}
