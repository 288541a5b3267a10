//! Makes a case's calls through the library's public API.
//!
//! A WebGPU program can make calls that the library's types rule out, such as using a buffer whose
//! creation failed or submitting a command buffer twice. This module gives WebGPU's result for
//! those calls. Every other result comes from the library.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::Range;
use std::time::Duration;

use vkstage::{
    Buffer, BufferDescriptor, BufferView, BufferViewMut, CommandBuffer, Device, ErrorKind,
    FrameRing, FrameRingDescriptor, LoadSource, Loader, LoaderDescriptor, MapMode, MapRequest,
    TexelCopyTextureInfo, TexelOrder, Texture, Usage,
};

use crate::case::{Call, Data, Elements, EncoderCommand, MAX_LOAD_BYTES, Span, Texels};
use crate::outcome::{CallError, CallOutput};

type Result<T> = std::result::Result<T, CallError>;

/// Runs the calls of one case, and owns the objects that they create. Dropping it drops whatever
/// the case left alive.
pub struct CallRunner<'a> {
    device: &'a Device,
    buffers: HashMap<&'a str, NamedBuffer>,
    /// The descriptors of stand-ins for buffers whose creation was refused. A stand-in is created
    /// when a step first uses the buffer.
    refused: HashMap<&'a str, BufferDescriptor<'a>>,
    command_buffers: HashMap<&'a str, CommandBuffer>,
    textures: HashMap<&'a str, Texture>,
    rings: HashMap<&'a str, FrameRing>,
    pushed: Vec<Range<u64>>,
}

/// A buffer, with what a JavaScript `GPUBuffer` keeps beside it.
struct NamedBuffer {
    buffer: Buffer,
    /// False for the stand-in of a buffer whose creation was refused.
    valid: bool,
    /// The latest request that was accepted.
    request: Option<(MapMode, MapRequest)>,
    views: Vec<BufferView>,
    mutable_views: Vec<BufferViewMut>,
}

impl<'a> CallRunner<'a> {
    pub fn new(device: &'a Device) -> Self {
        let (buffers, refused, command_buffers, textures, rings, pushed) = Default::default();
        Self { device, buffers, refused, command_buffers, textures, rings, pushed }
    }

    /// Returns the range in its frame ring of each push that was made since the last call.
    pub fn take_pushed(&mut self) -> Vec<Range<u64>> {
        std::mem::take(&mut self.pushed)
    }

    pub fn run(&mut self, call: &'a Call) -> Result<CallOutput> {
        let queue = self.device.queue();
        match call {
            Call::CreateBuffer { buffer, size, usage, mapped_at_creation } => {
                let descriptor = BufferDescriptor::new(*size, *usage).label(buffer);
                self.create(buffer, descriptor.mapped_at_creation(*mapped_at_creation))?;
            }
            Call::WriteBuffer { buffer, offset, data, elements } => {
                // An error in the data is reported in preference to an invalid buffer.
                let named = self.named(buffer)?;
                match write(&queue, &named.buffer, *offset, &data.bytes(), *elements) {
                    Err(error) if !named.valid && error.kind() == ErrorKind::Validation => {
                        return Err(invalid("buffer", buffer));
                    }
                    written => written?,
                }
            }
            Call::Encode { command_buffer, commands } => {
                self.command_buffers.remove(command_buffer.as_str());
                let encoded = self.encode(commands)?;
                self.command_buffers.insert(command_buffer, encoded);
            }
            Call::Submit { command_buffers } => {
                queue.submit(self.take_command_buffers(command_buffers)?)?;
            }
            Call::MapAsync { buffer, mode, span } => {
                let request = self.valid(buffer)?.map_async(*mode, span.range())?;
                self.named(buffer)?.request = Some((*mode, request));
            }
            Call::AwaitMap { buffer } => match &self.named(buffer)?.request {
                Some((_, request)) => request.wait()?,
                None => return Err(validation(format!("no map of {buffer:?} has been accepted"))),
            },
            Call::GetMappedRange { buffer, span, write } => {
                return self.named(buffer)?.view(*span, write.as_ref()).map(CallOutput::Bytes);
            }
            Call::Unmap { buffer } => self.named(buffer)?.detach_views().unmap()?,
            Call::Destroy { buffer } => self.named(buffer)?.detach_views().destroy(),
            Call::MapState { buffer } => {
                return Ok(CallOutput::State(self.named(buffer)?.buffer.map_state()));
            }
            Call::ReadBuffer { buffer: name } => {
                // The step stands for a copy to a readback buffer, which needs COPY_SRC. It is
                // checked here because `read_buffer` also accepts MAP_READ.
                let buffer = self.valid(name)?;
                if !buffer.usage().contains(Usage::COPY_SRC) {
                    return Err(validation(format!("buffer {name:?} needs usage COPY_SRC")));
                }
                return Ok(CallOutput::Bytes(queue.read_buffer(buffer, ..buffer.size() / 4 * 4)?));
            }
            Call::CreateTexture { texture, descriptor } => {
                self.textures.remove(texture.as_str());
                let created = self.device.create_texture(&descriptor.label(texture))?;
                self.textures.insert(texture, created);
            }
            Call::WriteTexture { texture, texels, data, layout } => {
                let info = self.copy_info(texture, texels)?;
                queue.write_texture(info, &data.bytes(), *layout, texels.size)?;
            }
            Call::ReadTexture { texture, texels } => {
                let info = self.copy_info(texture, texels)?;
                return Ok(CallOutput::Bytes(queue.read_texture(info, texels.size)?));
            }
            Call::CreateFrameRing { ring, capacity, usage } => {
                self.rings.remove(ring.as_str());
                let descriptor = FrameRingDescriptor::new(*capacity, *usage).label(ring);
                self.rings.insert(ring, self.device.create_frame_ring(&descriptor)?);
            }
            Call::LoadBuffer { buffer, usage, data } => {
                self.unbind(buffer);
                let descriptor = BufferDescriptor::new(data.len(), *usage).label(buffer);
                let loaded = self.loader()?.load_buffer(&descriptor, source(data))?.wait()?;
                self.buffers.insert(buffer, NamedBuffer::new(loaded, true));
            }
            Call::LoadTexture { texture, descriptor, data } => {
                self.textures.remove(texture.as_str());
                let (descriptor, order) = (descriptor.label(texture), TexelOrder::MipMajor);
                let loaded =
                    self.loader()?.load_texture(&descriptor, order, source(data))?.wait()?;
                self.textures.insert(texture, loaded);
            }
        }
        Ok(CallOutput::Nothing)
    }

    /// Creates a loader for one step. Its threads end with the step, so that none of its events can
    /// arrive during a later one.
    fn loader(&self) -> vkstage::Result<Loader> {
        // A piece is a quarter of each limit, so the largest load is one piece. The loader submits
        // at once, because the case cannot submit while its step waits.
        let room = 4 * MAX_LOAD_BYTES;
        let descriptor = LoaderDescriptor::default().staging_cap(room).bytes_per_submit(room);
        self.device.create_loader(&descriptor.submit_after(Duration::ZERO))
    }

    fn unbind(&mut self, buffer: &str) {
        self.buffers.remove(buffer);
        self.refused.remove(buffer);
    }

    fn create(&mut self, name: &'a str, descriptor: BufferDescriptor<'a>) -> Result<()> {
        self.unbind(name);
        let buffer = self.device.create_buffer(&descriptor).inspect_err(|error| {
            // In WebGPU a buffer that fails validation is still mapped at creation. After any other
            // error there is nothing to map.
            let mapped = descriptor.mapped_at_creation && error.kind() == ErrorKind::Validation;
            let size = descriptor.size.min(self.device.options().max_buffer_size);
            // With only INDEX usage, the library refuses every call on the stand-in except those on
            // its mapping, as WebGPU does for an invalid buffer.
            let stand_in = BufferDescriptor::new(if mapped { size } else { 0 }, Usage::INDEX);
            self.refused.insert(name, stand_in.label(name).mapped_at_creation(mapped));
        })?;
        self.buffers.insert(name, NamedBuffer::new(buffer, true));
        Ok(())
    }

    /// The buffer of this name, or its stand-in if its creation was refused.
    fn named(&mut self, name: &'a str) -> Result<&mut NamedBuffer> {
        if let Some(stand_in) = self.refused.remove(name) {
            self.buffers
                .insert(name, NamedBuffer::new(self.device.create_buffer(&stand_in)?, false));
        }
        self.buffers.get_mut(name).ok_or_else(|| invalid("buffer", name))
    }

    fn valid(&self, name: &str) -> Result<&Buffer> {
        let named = self.buffers.get(name).filter(|named| named.valid);
        named.map(|named| &named.buffer).ok_or_else(|| invalid("buffer", name))
    }

    fn copy_info(&self, name: &str, texels: &Texels) -> Result<TexelCopyTextureInfo<'_>> {
        let texture = self.textures.get(name).ok_or_else(|| invalid("texture", name))?;
        Ok(TexelCopyTextureInfo::new(texture).mip_level(texels.mip_level).origin(texels.origin))
    }

    fn encode(&mut self, commands: &[EncoderCommand]) -> Result<CommandBuffer> {
        let mut encoder = self.device.create_command_encoder();
        let mut frames = HashMap::new();
        for command in commands {
            match command {
                EncoderCommand::Copy { source, from, destination, destination_offset } => encoder
                    .copy_buffer_to_buffer(
                    self.valid(source)?,
                    from.offset,
                    self.valid(destination)?,
                    *destination_offset,
                    from.size,
                )?,
                EncoderCommand::Clear { buffer, span } => {
                    encoder.clear_buffer(self.valid(buffer)?, span.range())?;
                }
                EncoderCommand::Push { ring: name, data } => {
                    let ring = self.rings.get(name.as_str());
                    let ring = ring.ok_or_else(|| invalid("frame ring", name))?;
                    let frame = match frames.entry(name) {
                        Entry::Occupied(frame) => frame.into_mut(),
                        Entry::Vacant(frame) => frame.insert(encoder.use_frame_ring(ring)?),
                    };
                    let place = frame.push(&data.bytes())?;
                    self.pushed.push(place.offset..place.offset + place.size);
                }
            }
        }
        Ok(encoder.finish()?)
    }

    /// Removes the named command buffers for a submit. All are removed even if one is missing,
    /// because a refused submit consumes the others too.
    fn take_command_buffers(&mut self, names: &[String]) -> Result<Vec<CommandBuffer>> {
        let take = |name: &String| {
            self.command_buffers.remove(name.as_str()).ok_or_else(|| {
                validation(format!(
                    "command buffer {name:?} is submitted twice, or its encode was refused"
                ))
            })
        };
        let taken: Vec<_> = names.iter().map(take).collect();
        taken.into_iter().collect()
    }
}

impl NamedBuffer {
    fn new(buffer: Buffer, valid: bool) -> Self {
        Self { buffer, valid, request: None, views: Vec::new(), mutable_views: Vec::new() }
    }

    /// Opens a view, stores `write` in it, and keeps it open. Returns the bytes that the view held
    /// before the write.
    fn view(&mut self, span: Span, write: Option<&Data>) -> Result<Vec<u8>> {
        let is_read_map = matches!(self.request, Some((MapMode::Read, _)));
        let seen = match write {
            Some(data) if !is_read_map => {
                let mut view = self.buffer.get_mapped_range_mut(span.range())?;
                let seen = view.to_vec();
                if let Some(start) = view.get_mut(..data.len() as usize) {
                    start.copy_from_slice(&data.bytes());
                }
                self.mutable_views.push(view);
                seen
            }
            // The write is skipped for a read mapping. WebGPU discards it, and no later view could
            // see it, since views cannot overlap.
            _ => {
                let view = self.buffer.get_mapped_range(span.range())?;
                let seen = view.to_vec();
                self.views.push(view);
                seen
            }
        };
        match write.map(Data::len) {
            Some(len) if len > seen.len() as u64 => Err(CallError {
                kind: ErrorKind::Range,
                message: format!("{len} bytes do not fit in a view of {}", seen.len()),
            }),
            _ => Ok(seen),
        }
    }

    fn detach_views(&mut self) -> &Buffer {
        self.views.clear();
        self.mutable_views.clear();
        &self.buffer
    }
}

/// Writes the data in elements of 2, 4 or 8 bytes, as JavaScript's typed arrays do. Other element
/// sizes are converted to bytes.
fn write(
    queue: &vkstage::Queue,
    buffer: &Buffer,
    offset: u64,
    data: &[u8],
    Elements { element_size, span }: Elements,
) -> vkstage::Result<()> {
    let Span { offset: first, size: count } = span;
    match element_size {
        2 => queue.write_buffer_elements(buffer, offset, data.as_chunks::<2>().0, first, count),
        4 => queue.write_buffer_elements(buffer, offset, data.as_chunks::<4>().0, first, count),
        8 => queue.write_buffer_elements(buffer, offset, data.as_chunks::<8>().0, first, count),
        _ => {
            let bytes = |elements: u64| elements.saturating_mul(element_size);
            queue.write_buffer_elements(buffer, offset, data, bytes(first), count.map(bytes))
        }
    }
}

fn source(data: &Data) -> LoadSource {
    LoadSource::slice(data.bytes().into_owned())
}

fn validation(message: String) -> CallError {
    CallError { kind: ErrorKind::Validation, message }
}

fn invalid(noun: &str, name: &str) -> CallError {
    validation(format!("{noun} {name:?} is invalid, since its creation was refused"))
}
