#version 450
#extension GL_EXT_samplerless_texture_functions : require

// increment.comp, for the texels of a texture.

layout(local_size_x = 1) in;

layout(binding = 0) writeonly buffer Destination {
    uint destination[];
};
layout(binding = 1) uniform utexture2D source;

void main() {
    uvec2 texel = gl_GlobalInvocationID.xy;
    destination[texel.y * gl_NumWorkGroups.x + texel.x] = texelFetch(source, ivec2(texel), 0).r + 1;
}
