//! The ops on textures.

use ash::vk::Format;
use vkstage::{TexelCopyBufferLayout, TextureDescriptor};

use super::{Result, Scope, Syntax, data, data_to_load, optional, usage};
use crate::case::{Call, Texels};
use crate::json::{Object, Value};

pub const CREATE: Syntax<Call> = (&["texture", "size", "format", "usage", "mipLevelCount"], create);
pub const WRITE: Syntax<Call> =
    (&["texture", "size", "origin", "mipLevel", "data", "bytesPerRow", "rowsPerImage"], write);
pub const READ: Syntax<Call> = (&["texture", "size", "origin", "mipLevel"], read);
/// `loadTexture` has no `mipLevelCount`, because each level would be a separate piece and a case's
/// load must be one piece.
pub const LOAD: Syntax<Call> = (&["texture", "size", "format", "usage", "data"], load);

/// The formats that a case can use, by their WebGPU names. Staging depends only on a format's texel
/// block, and this list has every kind of block.
const FORMATS: [(&str, Format); 10] = [
    ("r8unorm", Format::R8_UNORM),
    ("rg8unorm", Format::R8G8_UNORM),
    ("rgba8unorm", Format::R8G8B8A8_UNORM),
    ("rgba8unorm-srgb", Format::R8G8B8A8_SRGB),
    ("bgra8unorm", Format::B8G8R8A8_UNORM),
    ("r32float", Format::R32_SFLOAT),
    ("rgba16float", Format::R16G16B16A16_SFLOAT),
    ("rgba32float", Format::R32G32B32A32_SFLOAT),
    ("bc1-rgba-unorm", Format::BC1_RGBA_UNORM_BLOCK),
    ("bc7-rgba-unorm", Format::BC7_UNORM_BLOCK),
];

fn create(step: &Object<'_>, scope: &mut Scope) -> Result<Call> {
    new_texture(step, scope)
        .map(|(texture, descriptor)| Call::CreateTexture { texture, descriptor })
}

fn load(step: &Object<'_>, scope: &mut Scope) -> Result<Call> {
    let (texture, descriptor) = new_texture(step, scope)?;
    Ok(Call::LoadTexture { texture, descriptor, data: data_to_load(step)? })
}

fn new_texture(
    step: &Object<'_>,
    scope: &mut Scope,
) -> Result<(String, TextureDescriptor<'static>)> {
    let texture = scope.bind(step, "texture", |scope| &mut scope.textures)?;
    let (size, format) = (size(step)?, step.required("format")?.one_of(&FORMATS)?);
    let levels = optional(step, "mipLevelCount", Value::u32)?.unwrap_or(1);
    let descriptor = TextureDescriptor::new(size, format, usage(step)?).mip_level_count(levels);
    Ok((texture, descriptor))
}

fn write(step: &Object<'_>, scope: &mut Scope) -> Result<Call> {
    let (texture, texels) = texels(step, scope)?;
    let mut layout = TexelCopyBufferLayout::default();
    layout.bytes_per_row = optional(step, "bytesPerRow", Value::u32)?;
    layout.rows_per_image = optional(step, "rowsPerImage", Value::u32)?;
    Ok(Call::WriteTexture { texture, texels, data: data(&step.required("data")?)?, layout })
}

fn read(step: &Object<'_>, scope: &mut Scope) -> Result<Call> {
    texels(step, scope).map(|(texture, texels)| Call::ReadTexture { texture, texels })
}

fn texels(step: &Object<'_>, scope: &Scope) -> Result<(String, Texels)> {
    let texture = scope.textures.find(step.required("texture")?, "texture")?;
    let mip_level = optional(step, "mipLevel", Value::u32)?.unwrap_or(0);
    let origin = optional(step, "origin", |value| axes(value, 0))?.unwrap_or_default();
    Ok((texture, Texels { mip_level, origin, size: size(step)? }))
}

fn size(step: &Object<'_>) -> Result<[u32; 3]> {
    axes(&step.required("size")?, 1)
}

/// Reads an extent or an origin. As in WebGPU, trailing axes can be left out, and are then
/// `missing`.
fn axes(value: &Value<'_>, missing: u32) -> Result<[u32; 3]> {
    let given = value.array()?;
    if !(1..=3).contains(&given.len()) {
        return Err(value.expected("a list of one to three numbers"));
    }
    let axis = |index| given.get(index).map_or(Ok(missing), Value::u32);
    Ok([axis(0)?, axis(1)?, axis(2)?])
}
