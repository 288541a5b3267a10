#version 450

// increment.comp, from a uniform texel buffer to a storage one.

layout(local_size_x = 1) in;

layout(binding = 0) uniform utextureBuffer source;
layout(binding = 1, r32ui) uniform writeonly uimageBuffer destination;

void main() {
    int index = int(gl_GlobalInvocationID.x);
    imageStore(destination, index, texelFetch(source, index) + 1);
}
