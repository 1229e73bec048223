# KuaiRand-1K's log_standard_*.csv. As in the paper, a history holds each video and whether it was
# clicked, liked and watched for long.
data:
  user: user_id
  item: video_id
  time: time_ms
  tasks: [is_click, is_like, long_view]
