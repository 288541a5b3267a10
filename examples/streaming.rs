//! Loads a level of 1 GiB from a file while a frame loop runs: with a loader, and then with plain
//! writes from another thread. It checks every byte, and prints the worst frame of each.
//!
//!     cargo run --release --example streaming --features emulator

use std::fs::File;
use std::io::{BufWriter, IsTerminal, Read, Seek, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use vkstage::ash::vk;
use vkstage::emulator::{Emulator, GpuLayout};
use vkstage::{
    Buffer, BufferDescriptor, Device, DeviceDescriptor, Load, LoadSource, LoaderDescriptor,
    TexelCopyTextureInfo, TexelOrder, Texture, TextureDescriptor, TextureUsage, Usage,
};

const LEVEL_SIZE: u64 = 1 << 30;
/// Each prop is a texture with all its mip levels, and then a mesh.
const PROP_SIZE: u64 = 16 << 20;
const SIDE: u32 = 1024;
const MIP_LEVELS: u32 = SIDE.ilog2() + 1;
const TEXTURE_SIZE: u64 = 4 * ((4 * SIDE as u64 * SIDE as u64 - 1) / 3);
const FRAME: Duration = Duration::from_micros(16_667);

type Prop = (Texture, Buffer);

fn main() -> Result<()> {
    // It has no name, so it is removed however the program ends.
    let file = Arc::new(tempfile::tempfile()?);
    let mut out = BufWriter::new(&*file);
    props().try_for_each(|(texture, mesh)| {
        out.write_all(bytemuck::cast_slice(&words(texture.start..mesh.end)))
    })?;
    out.flush()?;

    let emulator = Emulator::new(GpuLayout::builtin("nvidia")?)?;
    emulator.set_poison(false);
    let mut descriptors = vec![DeviceDescriptor::default()];
    match emulator.check_images() {
        Ok(()) => descriptors.push(DeviceDescriptor::default().entry(emulator.entry())),
        Err(error) => println!("Skipping the emulated GPU: {error}."),
    }
    for descriptor in descriptors {
        println!("{}", Device::new(&descriptor)?.info().name);
        // Each has a device to itself, so that neither finds the other's memory warm.
        for load in [with_loader, with_plain_writes] {
            let device = Device::new(&descriptor)?;
            check(&device, &load(&device, &file)?)?;
        }
    }
    ensure!(emulator.violations().is_empty(), "{:?}", emulator.violations());
    println!("Every byte was right.");
    println!(
        "An emulated transfer queue shares the driver's one queue, so these times say nothing of hardware."
    );
    Ok(())
}

fn with_loader(device: &Device, file: &Arc<File>) -> Result<Vec<Prop>> {
    let loader = device.create_loader(&LoaderDescriptor::default())?;
    let start = |(texture, mesh)| -> Result<(Load<Texture>, Load<Buffer>)> {
        let [texture, mesh] = [texture, mesh].map(|range| LoadSource::file(file.clone(), range));
        let texture = loader.load_texture(&texture_descriptor(), TexelOrder::MipMajor, texture)?;
        Ok((texture, loader.load_buffer(&mesh_descriptor(), mesh)?))
    };
    let loads = props().map(start).collect::<Result<Vec<_>>>()?;
    let title =
        if loader.has_transfer_queue() { "loader, transfer queue" } else { "loader, one queue" };
    run_frames(device, title, || {
        loads.iter().try_fold(0, |done, (texture, mesh)| {
            texture.is_ready().and(mesh.is_ready())?;
            Ok(done + texture.progress().done + mesh.progress().done)
        })
    })?;
    loads.iter().map(|(texture, mesh)| Ok((texture.wait()?, mesh.wait()?))).collect()
}

fn with_plain_writes(device: &Device, file: &Arc<File>) -> Result<Vec<Prop>> {
    let (queue, done, mut file) = (device.queue(), AtomicU64::new(0), &**file);
    let mut bytes = vec![0; PROP_SIZE as usize];
    file.rewind()?;
    let load_next = |_| -> Result<Prop> {
        file.read_exact(&mut bytes)?;
        let texture = device.create_texture(&texture_descriptor())?;
        for (place, size, range) in levels(&texture) {
            queue.write_texture(place, &bytes[range.start as usize..], Default::default(), size)?;
        }
        let mesh = device.create_buffer(&mesh_descriptor())?;
        queue.write_buffer(&mesh, 0, &bytes[TEXTURE_SIZE as usize..])?;
        done.fetch_add(PROP_SIZE, Ordering::Relaxed);
        Ok((texture, mesh))
    };
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| props().map(load_next).collect());
        run_frames(device, "write_buffer, write_texture", || {
            Ok(if thread.is_finished() { LEVEL_SIZE } else { done.load(Ordering::Relaxed) })
        })?;
        thread.join().map_err(|_| anyhow!("the loading thread panicked"))?
    })
}

/// Runs at 60 frames a second until the level is there. A frame is 1 MiB written, copied and waited for.
fn run_frames(device: &Device, title: &str, bytes_done: impl Fn() -> Result<u64>) -> Result<()> {
    let (queue, data) = (device.queue(), vec![1u8; 1 << 20]);
    let descriptor = BufferDescriptor::new(data.len() as u64, Usage::COPY_SRC | Usage::COPY_DST);
    let (from, to) = (device.create_buffer(&descriptor)?, device.create_buffer(&descriptor)?);
    let (start, mut times) = (Instant::now(), Vec::new());
    loop {
        let frame = Instant::now();
        queue.write_buffer(&from, 0, &data)?;
        let mut encoder = device.create_command_encoder();
        encoder.copy_buffer_to_buffer(&from, 0, &to, 0, None)?;
        queue.submit([encoder.finish()?])?.wait()?;
        times.push(frame.elapsed());

        let done = bytes_done()?;
        let bar = format!("  {title:28}[{:-<20}]", "#".repeat((20 * done / LEVEL_SIZE) as usize));
        if done == LEVEL_SIZE {
            times.sort();
            let (total, median, worst) =
                (start.elapsed(), times[times.len() / 2], times[times.len() - 1]);
            println!("{bar} {total:.2?}, median frame {median:.1?}, worst {worst:.1?}");
            return Ok(());
        }
        if std::io::stdout().is_terminal() {
            print!("{bar}\r");
            std::io::stdout().flush()?;
        }
        std::thread::sleep(FRAME.saturating_sub(frame.elapsed()));
    }
}

fn check(device: &Device, loaded: &[Prop]) -> Result<()> {
    let queue = device.queue();
    for ((texture, mesh), (Range { start, .. }, mesh_range)) in loaded.iter().zip(props()) {
        for (place, size, range) in levels(texture) {
            let expected = words(start + range.start..start + range.end);
            ensure!(queue.read_texture::<u32>(place, size)? == expected, "wrong texels at {start}");
        }
        ensure!(queue.read_buffer::<u32>(mesh, ..)? == words(mesh_range), "wrong mesh at {start}");
    }
    Ok(())
}

/// Where each prop's texture and mesh are in the file.
fn props() -> impl Iterator<Item = (Range<u64>, Range<u64>)> {
    let starts = (0..LEVEL_SIZE).step_by(PROP_SIZE as usize);
    starts.map(|start| (start..start + TEXTURE_SIZE, start + TEXTURE_SIZE..start + PROP_SIZE))
}

/// Each mip level, with its size and its part of the texture's bytes.
fn levels(
    texture: &Texture,
) -> impl Iterator<Item = (TexelCopyTextureInfo<'_>, [u32; 3], Range<u64>)> {
    (0..MIP_LEVELS).scan(0..0, move |range, level| {
        let size = texture.mip_size(level);
        *range = range.end..range.end + 4 * u64::from(size[0] * size[1]);
        Some((TexelCopyTextureInfo::new(texture).mip_level(level), size, range.clone()))
    })
}

/// What the file holds in a range of bytes. No two of its words are the same.
fn words(bytes: Range<u64>) -> Vec<u32> {
    ((bytes.start / 4) as u32..(bytes.end / 4) as u32)
        .map(|index| index.wrapping_mul(0x9e37_79b9))
        .collect()
}

fn texture_descriptor() -> TextureDescriptor<'static> {
    let usage = TextureUsage::TEXTURE_BINDING | TextureUsage::COPY_SRC | TextureUsage::COPY_DST;
    TextureDescriptor::new([SIDE, SIDE, 1], vk::Format::R8G8B8A8_UNORM, usage)
        .mip_level_count(MIP_LEVELS)
}

fn mesh_descriptor() -> BufferDescriptor<'static> {
    BufferDescriptor::new(
        PROP_SIZE - TEXTURE_SIZE,
        Usage::VERTEX | Usage::COPY_SRC | Usage::COPY_DST,
    )
}
