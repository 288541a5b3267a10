#version 450

// A soft glow behind the scene.

layout(location = 0) in vec2 screen;
layout(location = 0) out vec4 pixel;

void main() {
    float glow = 1.0 / (1.0 + 2.5 * dot(screen, screen));
    pixel = vec4(vec3(0.002, 0.003, 0.008) + glow * vec3(0.016, 0.024, 0.056), 1.0);
}
