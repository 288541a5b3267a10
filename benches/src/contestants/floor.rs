//! Hand-written ash, with all memory allocated up front, no checks and no zeroing.
//!
//! It is sound only because the workloads keep within their `Needs`, never write a range twice in a
//! frame, and wait for a frame before they touch what it uses.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use ash::vk;

use super::{Contestant, Needs, Writes};

const ALIGNMENT: u64 = 256;

/// A mapped allocation, with one buffer over all of it.
struct Arena {
    device: ash::Device,
    memory: vk::DeviceMemory,
    buffer: vk::Buffer,
    address: usize,
}

impl Arena {
    fn new(owner: &vkstage::Device, size: u64) -> Result<Self> {
        let device = owner.raw().device.clone();
        let buffer = create_buffer(&device, size)?;
        // SAFETY: the buffer is new, and gets memory of a mappable type that it allows.
        unsafe {
            let needs = device.get_buffer_memory_requirements(buffer);
            let wanted =
                vk::MemoryPropertyFlags::HOST_COHERENT | vk::MemoryPropertyFlags::HOST_CACHED;
            let mut types = (0..).zip(owner.info().memory.memory_types_as_slice());
            let found = types.find(|(index, t)| {
                needs.memory_type_bits >> index & 1 == 1 && t.property_flags.contains(wanted)
            });
            let index = found.context("the floor needs cached, coherent memory")?.0;
            let info = vk::MemoryAllocateInfo::default()
                .allocation_size(needs.size)
                .memory_type_index(index);
            let memory = device.allocate_memory(&info, None)?;
            device.bind_buffer_memory(buffer, memory, 0)?;
            let address = device
                .map_memory(memory, 0, vk::WHOLE_SIZE, Default::default())?
                .expose_provenance();
            Ok(Self { device, memory, buffer, address })
        }
    }

    fn at(&self, offset: u64) -> *mut u8 {
        std::ptr::with_exposed_provenance_mut(self.address + offset as usize)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: both are ours, and the workloads wait for their last frame.
        unsafe {
            self.device.destroy_buffer(self.buffer, None);
            self.device.free_memory(self.memory, None);
        }
    }
}

/// Buffers are cut from the front, and all come back when the last is dropped.
struct Heap {
    arena: Arena,
    used: AtomicU64,
    live: AtomicU64,
}

pub struct Buffer {
    heap: Arc<Heap>,
    raw: vk::Buffer,
    offset: u64,
    size: u64,
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: the buffer is ours, and the workloads wait before they drop one.
        unsafe { self.heap.arena.device.destroy_buffer(self.raw, None) };
        if self.heap.live.fetch_sub(1, Relaxed) == 1 {
            self.heap.used.store(0, Relaxed);
        }
    }
}

pub struct Lane {
    /// One part for each frame in flight.
    staging: Arena,
    head: u64,
    regions: Vec<vk::BufferCopy>,
    /// Each destination, with the index of its first region.
    runs: Vec<(vk::Buffer, usize)>,
}

pub struct Floor {
    staged: bool,
    needs: Needs,
    heap: Arc<Heap>,
    pool: vk::CommandPool,
    frames: Vec<(vk::CommandBuffer, vk::Fence)>,
    submits: AtomicU64,
    /// Only opens the device and lends its handles. Last, so that it outlives the rest.
    owner: vkstage::Device,
}

impl Floor {
    pub fn new(needs: Needs, staged: bool) -> Result<Self> {
        let owner = vkstage::Device::new(&Default::default())?;
        let arena = Arena::new(&owner, needs.buffer_bytes)?;
        let (device, family) = (&owner.raw().device, owner.raw().queue_family);
        let flags = vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER;
        // SAFETY: plain creation of objects on a live device.
        let (pool, frames) = unsafe {
            let pool = device.create_command_pool(
                &vk::CommandPoolCreateInfo::default().flags(flags).queue_family_index(family),
                None,
            )?;
            let info = vk::CommandBufferAllocateInfo::default()
                .command_pool(pool)
                .command_buffer_count(needs.frames_in_flight as u32);
            let with_fence =
                |commands| Ok((commands, device.create_fence(&Default::default(), None)?));
            (
                pool,
                device
                    .allocate_command_buffers(&info)?
                    .into_iter()
                    .map(with_fence)
                    .collect::<Result<_>>()?,
            )
        };
        let heap = Arc::new(Heap { arena, used: 0.into(), live: 0.into() });
        Ok(Self { staged, needs, heap, pool, frames, submits: 0.into(), owner })
    }

    fn device(&self) -> &ash::Device {
        &self.owner.raw().device
    }

    /// Submits the lanes' writes, then `copies`, each a source, a destination and a size.
    fn run(
        &self,
        lanes: &mut [Lane],
        copies: &[(vk::Buffer, vk::Buffer, u64)],
    ) -> Result<Option<vk::Fence>> {
        if copies.is_empty() && lanes.iter().all(|lane| lane.runs.is_empty()) {
            return Ok(None);
        }
        let frame = self.submits.fetch_add(1, Relaxed);
        let (commands, fence) = self.frames[(frame % self.needs.frames_in_flight) as usize];
        let (device, transfer) = (self.device(), vk::PipelineStageFlags::TRANSFER);
        let barrier = [vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::TRANSFER_WRITE)
            .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE)];
        // SAFETY: the frame that last used this command buffer and fence has been waited for, and
        // the regions are disjoint and in bounds.
        unsafe {
            let wait_for_copies = || {
                device.cmd_pipeline_barrier(
                    commands,
                    transfer,
                    transfer | vk::PipelineStageFlags::HOST,
                    Default::default(),
                    &barrier,
                    &[],
                    &[],
                )
            };
            device.begin_command_buffer(commands, &Default::default())?;
            for lane in lanes {
                let ends = lane.runs.iter().skip(1).map(|run| run.1).chain([lane.regions.len()]);
                for (&(to, start), end) in lane.runs.iter().zip(ends) {
                    device.cmd_copy_buffer(
                        commands,
                        lane.staging.buffer,
                        to,
                        &lane.regions[start..end],
                    );
                }
                lane.regions.clear();
                lane.runs.clear();
                lane.head = (frame + 1) % self.needs.frames_in_flight * self.needs.bytes_per_frame;
            }
            wait_for_copies();
            if !copies.is_empty() {
                for &(from, to, size) in copies {
                    device.cmd_copy_buffer(
                        commands,
                        from,
                        to,
                        &[vk::BufferCopy::default().size(size)],
                    );
                }
                wait_for_copies();
            }
            device.end_command_buffer(commands)?;
            let info = vk::SubmitInfo::default().command_buffers(std::slice::from_ref(&commands));
            device.queue_submit(self.owner.raw().queue, &[info], fence)?;
        }
        Ok(Some(fence))
    }
}

impl Contestant for Floor {
    type Buffer = Buffer;
    type Lane = Lane;
    type Ticket = Option<vk::Fence>;

    const ZEROES: bool = false;

    fn lane(&self) -> Result<Lane> {
        let staging =
            Arena::new(&self.owner, self.needs.bytes_per_frame * self.needs.frames_in_flight)?;
        Ok(Lane { staging, head: 0, regions: Vec::new(), runs: Vec::new() })
    }

    fn create(&self, size: u64) -> Result<Buffer> {
        let raw = create_buffer(self.device(), size)?;
        let offset = self.heap.used.fetch_add(size.next_multiple_of(ALIGNMENT), Relaxed);
        self.heap.live.fetch_add(1, Relaxed);
        // SAFETY: the buffer is new, and the arena was sized for all the workload's buffers.
        unsafe { self.device().bind_buffer_memory(raw, self.heap.arena.memory, offset) }?;
        Ok(Buffer { heap: self.heap.clone(), raw, offset, size })
    }

    fn create_filled(&self, lane: &mut Lane, data: &[u8]) -> Result<Buffer> {
        let buffer = self.create(data.len() as u64)?;
        self.write(lane, &buffer, 0, data)?;
        Ok(buffer)
    }

    fn write(&self, lane: &mut Lane, buffer: &Buffer, offset: u64, data: &[u8]) -> Result<()> {
        let to = if self.staged {
            lane.staging.at(lane.head)
        } else {
            self.heap.arena.at(buffer.offset + offset)
        };
        // SAFETY: the bytes are mapped, and no unfinished frame uses them.
        unsafe { to.copy_from_nonoverlapping(data.as_ptr(), data.len()) };
        if self.staged {
            let size = data.len() as u64;
            let same_buffer = lane.runs.last().is_some_and(|run| run.0 == buffer.raw);
            if !same_buffer {
                lane.runs.push((buffer.raw, lane.regions.len()));
            }
            match lane.regions.last_mut() {
                Some(last) if same_buffer && last.dst_offset + last.size == offset => {
                    last.size += size
                }
                _ => lane.regions.push(vk::BufferCopy {
                    src_offset: lane.head,
                    dst_offset: offset,
                    size,
                }),
            }
            lane.head += size;
        }
        Ok(())
    }

    fn submit(&self, lanes: &mut [Lane], copies: &[(&Buffer, &Buffer)]) -> Result<Self::Ticket> {
        self.run(
            lanes,
            &copies.iter().map(|(from, to)| (from.raw, to.raw, from.size)).collect::<Vec<_>>(),
        )
    }

    /// Its staging is a mapped ring already.
    fn stream<'a>(
        &self,
        lane: &mut Lane,
        [_, copies]: [&[Buffer]; 2],
        writes: impl Writes<'a>,
    ) -> Result<Self::Ticket> {
        self.write_at_once(lane, copies, writes)?;
        self.run(std::slice::from_mut(lane), &[])
    }

    fn wait(&self, fence: Self::Ticket) -> Result<()> {
        if let Some(fence) = fence {
            // SAFETY: the fence was submitted, and is not pending once the wait returns.
            unsafe {
                self.device().wait_for_fences(&[fence], true, u64::MAX)?;
                self.device().reset_fences(&[fence])?;
            }
        }
        Ok(())
    }

    fn read(&self, lane: &mut Lane, buffer: &Buffer, out: &mut [u8]) -> Result<()> {
        let mut from = self.heap.arena.at(buffer.offset);
        if self.staged {
            let copy = (buffer.raw, lane.staging.buffer, out.len() as u64);
            self.wait(self.run(std::slice::from_mut(lane), &[copy])?)?;
            from = lane.staging.at(0);
        }
        // SAFETY: the bytes are mapped, and the GPU has finished with them.
        unsafe { from.copy_to_nonoverlapping(out.as_mut_ptr(), out.len()) };
        Ok(())
    }
}

impl Drop for Floor {
    fn drop(&mut self) {
        // SAFETY: all are ours, and the workloads wait for their last frame.
        unsafe {
            self.frames.iter().for_each(|&(_, fence)| self.device().destroy_fence(fence, None));
            self.device().destroy_command_pool(self.pool, None);
        }
    }
}

fn create_buffer(device: &ash::Device, size: u64) -> Result<vk::Buffer> {
    let usage = vk::BufferUsageFlags::VERTEX_BUFFER
        | vk::BufferUsageFlags::TRANSFER_SRC
        | vk::BufferUsageFlags::TRANSFER_DST;
    // SAFETY: the size is not zero, and the usage needs no feature.
    Ok(unsafe {
        device.create_buffer(&vk::BufferCreateInfo::default().size(size).usage(usage), None)
    }?)
}
